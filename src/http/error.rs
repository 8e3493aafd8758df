//! The one place where a failure becomes a status and a JSON error.

use axum::response::{IntoResponse, Response};
use hyper::StatusCode;
use hyper::header::{self, HeaderValue};

use super::body::LIMIT;
use super::connection::PATIENCE;
use crate::jose::json::Writer;
use crate::tokens::Failure;

#[derive(Debug, thiserror::Error)]
pub enum ApiError {
    #[error("there is no such route")]
    NotFound,
    #[error("this route does not take that method; see the Allow header")]
    WrongMethod,
    #[error("send Authorization: Bearer with IAM_API_TOKEN")]
    Unauthorized,
    #[error("the body may be {} KiB at most", LIMIT >> 10)]
    TooLarge,
    #[error("the body did not arrive within {} seconds", PATIENCE.as_secs())]
    TooSlow,
    #[error("the request hit a bug in jwksd")]
    Panic,
    #[error(transparent)]
    Token(#[from] Failure),
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = match &self {
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Self::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::Unauthorized => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Self::TooSlow => (StatusCode::REQUEST_TIMEOUT, "timeout"),
            Self::Token(Failure::BadRequest(_)) => (StatusCode::BAD_REQUEST, "invalid_request"),
            Self::Token(Failure::Rejected(verdict, _)) => (StatusCode::UNPROCESSABLE_ENTITY, verdict.code()),
            Self::Token(Failure::Unavailable(_)) => (StatusCode::SERVICE_UNAVAILABLE, "key_unavailable"),
            Self::Token(Failure::Busy) => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Self::Token(Failure::Crypto(_)) | Self::Panic => (StatusCode::INTERNAL_SERVER_ERROR, "server_error"),
        };
        if status == StatusCode::INTERNAL_SERVER_ERROR {
            tracing::error!("{self}");
        }
        let mut body = Writer::with_capacity(128);
        body.text("error", code).text("error_description", &self.to_string());
        let mut response = (status, super::json(body.finish())).into_response();
        let mut set = |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CACHE_CONTROL, "no-store");
        match self {
            Self::Unauthorized => set(header::WWW_AUTHENTICATE, "Bearer realm=\"jwksd\""),
            _ if status == StatusCode::SERVICE_UNAVAILABLE => set(header::RETRY_AFTER, "1"),
            _ => None,
        };
        response
    }
}
