//! The handlers of the key sets and discovery. Their state is the `Snapshot`, which holds rendered documents and no key.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};

use crate::http::error::ApiError;
use crate::http::response;
use crate::settings::routes::Document;
use crate::snapshot::Snapshot;

const METHODS: &str = "GET, HEAD, OPTIONS";

pub async fn get(document: Document, State(snapshot): State<Arc<Snapshot>>, request: Request) -> Response {
    let document = snapshot.document(document);
    let conditions = request.headers().get_all(header::IF_NONE_MATCH);
    let mut response = if conditions.iter().any(|condition| matches_etag(condition.as_bytes(), &document.etag)) {
        StatusCode::NOT_MODIFIED.into_response()
    } else {
        response::json(document.body.clone())
    };
    if let Ok(etag) = document.etag.parse() {
        response.headers_mut().insert(header::ETAG, etag);
    }
    response
}

/// The weak comparison of RFC 9110 section 13.1.2: a proxy that compresses marks our tag `W/`.
fn matches_etag(condition: &[u8], etag: &str) -> bool {
    let mut tags = std::str::from_utf8(condition).unwrap_or_default().split(',').map(str::trim);
    tags.any(|tag| tag == "*" || tag.trim_start_matches("W/") == etag)
}

pub async fn preflight() -> impl IntoResponse {
    let headers = [
        (header::ALLOW, METHODS),
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        (header::ACCESS_CONTROL_ALLOW_METHODS, METHODS),
        (header::ACCESS_CONTROL_ALLOW_HEADERS, "*"),
        (header::ACCESS_CONTROL_MAX_AGE, "86400"),
    ];
    (StatusCode::NO_CONTENT, headers)
}

pub async fn wrong_method() -> impl IntoResponse {
    ([(header::ALLOW, METHODS)], ApiError::WrongMethod)
}
