//! The health checks.

use axum::extract::State;
use axum::http::StatusCode;

use crate::http::app::App;

pub async fn alive() -> &'static str {
    "ok\n"
}

pub async fn ready(State(app): State<&'static App>) -> (StatusCode, &'static str) {
    if app.connections.is_stopping() {
        return (StatusCode::SERVICE_UNAVAILABLE, "stopping\n");
    }
    (StatusCode::OK, "ok\n")
}
