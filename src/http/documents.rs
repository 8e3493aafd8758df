//! The answer to a request for a key set or discovery. It sees only rendered bytes.

use hyper::header::{self, HeaderMap, HeaderValue};
use hyper::{Method, StatusCode};

use super::error::ApiError;
use super::response::{self, Response, WithHeader};
use crate::settings::Site;
use crate::snapshot::Rendered;

const METHODS: &str = "GET, HEAD, OPTIONS";

/// The headers that all documents share, made once.
pub struct DocumentHeaders {
    map: HeaderMap,
}

impl DocumentHeaders {
    pub fn new(site: &Site) -> Self {
        let mut map = HeaderMap::new();
        for (name, value) in
            [(header::CACHE_CONTROL, site.cache_control.header.as_str()), (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")]
        {
            // Settings allow only ASCII in Cache-Control, so no header is ever left out.
            let Ok(parsed) = HeaderValue::from_str(value) else { continue };
            map.insert(name, parsed);
        }
        Self { map }
    }

    pub fn answer(&self, document: &Rendered, method: &Method, request: &HeaderMap) -> Response {
        match *method {
            Method::GET | Method::HEAD => {}
            Method::OPTIONS => return preflight(),
            _ => return ApiError::WrongMethod { allowed: METHODS }.into_response(),
        }
        let mut headers = self.map.clone();
        if let Ok(etag) = HeaderValue::from_str(&document.etag) {
            headers.insert(header::ETAG, etag);
        }
        let mut response = response::empty(StatusCode::OK);
        let conditions = request.get_all(header::IF_NONE_MATCH);
        if conditions.iter().any(|condition| matches_etag(condition.as_bytes(), &document.etag)) {
            *response.status_mut() = StatusCode::NOT_MODIFIED;
        } else {
            headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/json"));
            *response.body_mut() = document.body.clone();
        }
        *response.headers_mut() = headers;
        response
    }
}

/// The weak comparison of RFC 9110 section 13.1.2: a proxy that compresses marks our tag `W/`.
fn matches_etag(condition: &[u8], etag: &str) -> bool {
    let mut tags = std::str::from_utf8(condition).unwrap_or_default().split(',').map(str::trim);
    tags.any(|tag| tag == "*" || tag.trim_start_matches("W/") == etag)
}

fn preflight() -> Response {
    response::empty(StatusCode::NO_CONTENT)
        .with_header(header::ALLOW, METHODS)
        .with_header(header::ACCESS_CONTROL_ALLOW_ORIGIN, "*")
        .with_header(header::ACCESS_CONTROL_ALLOW_METHODS, METHODS)
        .with_header(header::ACCESS_CONTROL_ALLOW_HEADERS, "*")
        .with_header(header::ACCESS_CONTROL_MAX_AGE, "86400")
}
