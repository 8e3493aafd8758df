//! Listeners, TLS, the router and its handlers.

mod admin;
mod api;
mod auth;
mod body;
mod connection;
mod documents;
mod error;
mod express;
mod metrics;
mod oauth;
mod openapi;
mod router;
pub mod server;
mod stream;
mod tls;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::body::Body;
use axum::response::Response;
use hyper::header::{CONTENT_TYPE, HeaderValue};

use self::connection::Connections;
use self::metrics::Metrics;
use crate::base::time::Time;
use crate::reload::{Live, State};
use crate::tokens::issue::{self, Issued};
use crate::tokens::policy::Approved;
use crate::tokens::{Context, Failure};

/// What all handlers share. It lasts as long as the process, so requests borrow it and count no references.
pub struct App {
    live: Arc<Live>,
    /// SHA-256 of `IAM_API_TOKEN`.
    api_token: Option<[u8; 32]>,
    connections: &'static Connections,
    metrics: Metrics,
    stopping: AtomicBool,
}

impl App {
    pub fn start(live: Arc<Live>) -> &'static Self {
        let api_token = live.settings.api_token.as_ref().map(|token| crate::jose::sha256(token.as_bytes()));
        Box::leak(Box::new(Self {
            live,

            api_token,
            connections: Connections::start(connection::limit()),
            metrics: Metrics::new(),
            stopping: AtomicBool::new(false),
        }))
    }

    fn is_stopping(&self) -> bool {
        self.stopping.load(Ordering::Relaxed)
    }

    /// The state in service, held for the length of a request.
    fn state(&self) -> (Arc<State>, Time) {
        let (state, now) = self.live.current();
        (Arc::clone(&state), now)
    }

    async fn issue(&self, context: Context<'_>, approved: Approved<'_>) -> Result<Issued, Failure> {
        let caller = approved.caller;
        let issued = issue::issue(context, approved).await?;
        self.metrics.token(context.keyring, &issued.signer.key.kid, caller.name());
        Ok(issued)
    }

    fn context<'a>(&'a self, state: &'a State, now: Time) -> Context<'a> {
        Context {
            settings: &self.live.settings,
            keyring: &state.loaded.keyring,
            policy: &state.loaded.policy,
            workers: &self.live.workers,
            now,
        }
    }
}

fn response(content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

fn json(body: String) -> Response {
    response("application/json", body)
}
