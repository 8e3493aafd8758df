//! Which handler answers each public route.

use std::time::Instant;

use bytes::Bytes;
use hyper::http::request::Parts;
use hyper::{Method, StatusCode};

use super::{api, oauth, openapi};
use crate::http::app::App;
use crate::http::error::ApiError;
use crate::http::response::{self, Response, WithHeader};
use crate::http::transport::handler::{Handler, RequestBody, catch_panic};
use crate::settings::routes::{self, Route};

/// The handler of the public listener.
pub struct Public {
    app: &'static App,
    openapi: Bytes,
}

impl Public {
    pub fn new(app: &'static App) -> Self {
        Self { app, openapi: openapi::render(&app.live.settings.site).into() }
    }

    /// `path` is one of `routes::ENDPOINTS`.
    async fn endpoint(&self, path: &str, head: &Parts, body: &mut RequestBody) -> Response {
        let app = self.app;
        match (path, &head.method) {
            (routes::ISSUE, &Method::POST) => api::issue(app, head, body).await,
            (routes::VERIFY, &Method::POST) => api::verify(app, head, body).await,
            (routes::DECRYPT, &Method::POST) => api::decrypt(app, head, body).await,
            (routes::OAUTH_TOKEN, &Method::POST) => oauth::token(app, head, body).await,
            (routes::OAUTH_INTROSPECT, &Method::POST) => oauth::introspect(app, head, body).await,
            (routes::OAUTH_AUTHORIZE, &Method::GET | &Method::HEAD | &Method::POST) => {
                oauth::authorize(app, head, body).await
            }
            (routes::OPENAPI, &Method::GET | &Method::HEAD) => response::json(self.openapi.clone()),
            (routes::HEALTH, &Method::GET | &Method::HEAD) => response::text(StatusCode::OK, "ok\n"),
            (routes::READY, &Method::GET | &Method::HEAD) => ready(app),
            _ => ApiError::WrongMethod { allowed: allowed_methods(path) }.into_response(),
        }
    }
}

fn allowed_methods(path: &str) -> &'static str {
    match path {
        routes::OAUTH_AUTHORIZE => "GET,HEAD,POST",
        routes::OPENAPI | routes::HEALTH | routes::READY => "GET,HEAD",
        _ => "POST",
    }
}

impl Handler for Public {
    async fn answer(&'static self, head: &Parts, body: &mut RequestBody) -> Response {
        let app = self.app;
        match app.live.settings.site.routes.resolve(head.uri.path()) {
            Some(Route::Document(document)) => {
                let (state, _) = app.live.current();
                let response =
                    app.document_headers.answer(state.snapshot.document(document), &head.method, &head.headers);
                app.metrics.document(document, response.status());
                response
            }
            Some(Route::Endpoint(path)) => {
                let started = Instant::now();
                // Boxed, so that a request for a document does not carry the room for an endpoint.
                let response = catch_panic(Box::pin(self.endpoint(path, head, body))).await;
                app.metrics.request(path, response.status());
                app.metrics.duration(path, started.elapsed());
                response.with_no_store()
            }
            None => {
                app.metrics.request("other", StatusCode::NOT_FOUND);
                ApiError::NotFound.into_response()
            }
        }
    }
}

fn ready(app: &App) -> Response {
    if app.is_stopping() {
        return response::text(StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
    }
    response::text(StatusCode::OK, "ok\n")
}
