//! Key sets and discovery through hyper. Like the express lane, it sees only rendered bytes and takes no lock.

use axum::body::Body;
use axum::response::{IntoResponse, Response};
use hyper::header::{self, HeaderMap};
use hyper::{Method, StatusCode};

use super::error::ApiError;
use crate::snapshot::Rendered;

const METHODS: &str = "GET, HEAD, OPTIONS";

pub fn answer(document: &Rendered, method: &Method, headers: &HeaderMap) -> Response {
    match *method {
        Method::GET | Method::HEAD => {}
        Method::OPTIONS => return preflight(),
        _ => return ([(header::ALLOW, METHODS)], ApiError::WrongMethod).into_response(),
    }
    let unchanged =
        headers.get_all(header::IF_NONE_MATCH).iter().any(|condition| matches(condition.as_bytes(), &document.etag));
    let has_body = !unchanged && method == Method::GET;
    let mut response = Response::new(if has_body { document.body.clone().into() } else { Body::empty() });
    *response.headers_mut() = document.headers.clone();
    if unchanged {
        *response.status_mut() = StatusCode::NOT_MODIFIED;
        response.headers_mut().remove(header::CONTENT_TYPE);
    } else if !has_body {
        response.headers_mut().insert(header::CONTENT_LENGTH, document.body.len().into());
    }
    response
}

/// The weak comparison of RFC 9110 section 13.1.2: a proxy that compresses marks our tag `W/`.
pub fn matches(condition: &[u8], etag: &str) -> bool {
    let mut tags = std::str::from_utf8(condition).unwrap_or_default().split(',').map(str::trim);
    tags.any(|tag| tag == "*" || tag.trim_start_matches("W/") == etag)
}

fn preflight() -> Response {
    let headers = [
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers).into_response()
}
