//! Every public route and layer.

use std::any::Any;

use axum::Router;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use hyper::body::Incoming;
use hyper::header::{CACHE_CONTROL, HeaderValue};
use hyper::{Request, StatusCode, Uri};
use tower_http::catch_panic::CatchPanicLayer;
use tower_http::set_header::SetResponseHeaderLayer;
use tower_service::Service;

use super::error::ApiError;
use super::{App, api, documents, oauth};
use crate::settings::routes::{self, Route};

/// What a listener does with a request.
pub trait Handler: Sync + 'static {
    fn answer(&'static self, request: Request<Incoming>) -> impl Future<Output = Response> + Send;
}

pub struct Public {
    app: &'static App,
    endpoints: Router,
}

impl Public {
    pub fn new(app: &'static App) -> Self {
        let endpoints = Router::new()
            .route(routes::ISSUE, post(api::issue))
            .route(routes::VERIFY, post(api::verify))
            .route(routes::DECRYPT, post(api::decrypt))
            .route(routes::OAUTH_TOKEN, post(oauth::token))
            .route(routes::OAUTH_INTROSPECT, post(oauth::introspect))
            .route(routes::HEALTH, get("ok\n"))
            .route(routes::READY, get(ready));
        Self { app, endpoints: finish(endpoints, app) }
    }
}

fn finish(router: Router<&'static App>, app: &'static App) -> Router {
    router
        .fallback(async || ApiError::NotFound)
        .method_not_allowed_fallback(async || ApiError::WrongMethod)
        .layer(CatchPanicLayer::custom(|_: Box<dyn Any + Send>| ApiError::Panic.into_response()))
        .layer(SetResponseHeaderLayer::overriding(CACHE_CONTROL, HeaderValue::from_static("no-store")))
        .with_state(app)
}

impl Handler for Public {
    /// The documents are answered here, ahead of the router and its layers.
    async fn answer(&'static self, mut request: Request<Incoming>) -> Response {
        match self.app.live.settings.site.routes.resolve(request.uri().path()) {
            Some(Route::Document(document)) => {
                let (state, _) = self.app.live.current();
                documents::answer(state.snapshot.document(document), request.method(), request.headers())
            }
            Some(Route::Endpoint(path)) => {
                if request.uri().path() != path {
                    *request.uri_mut() = Uri::from_static(path);
                }
                let Ok(response) = self.endpoints.clone().call(request).await;
                response
            }
            None => ApiError::NotFound.into_response(),
        }
    }
}

async fn ready(State(app): State<&'static App>) -> (StatusCode, &'static str) {
    if app.is_stopping() { (StatusCode::SERVICE_UNAVAILABLE, "stopping\n") } else { (StatusCode::OK, "ok\n") }
}
