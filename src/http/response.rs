//! What several handlers put into their answers.

use axum::body::Body;
use axum::http::HeaderValue;
use axum::http::header::CONTENT_TYPE;
use axum::response::Response;

pub const NO_STORE: HeaderValue = HeaderValue::from_static("no-store");

/// A 200 with JSON that is already written.
pub fn json(text: impl Into<Body>) -> Response {
    let mut response = Response::new(text.into());
    response.headers_mut().insert(CONTENT_TYPE, const { HeaderValue::from_static("application/json") });
    response
}
