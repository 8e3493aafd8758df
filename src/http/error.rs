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
    #[error("send a client's id and secret as HTTP Basic; /v1 also takes IAM_API_TOKEN as a Bearer token")]
    Unauthorized,
    #[error("the body may be {} KiB at most", LIMIT >> 10)]
    TooLarge,
    #[error("the body did not arrive within {} seconds", PATIENCE.as_secs())]
    TooSlow,
    #[error("the request hit a bug in jwksd")]
    Bug,
    #[error(transparent)]
    Token(#[from] Failure),
    /// The same error on an OAuth route, where RFC 6749 section 5.2 says how it is put.
    #[error("{}", .0.to_string().replace('"', "'").replace(|c| !matches!(c, ' '..='[' | ']'..='~'), "?"))]
    OAuth(Box<ApiError>),
}

impl ApiError {
    fn status_and_code(&self) -> (StatusCode, &'static str) {
        match self {
            Self::NotFound => (StatusCode::NOT_FOUND, "not_found"),
            Self::WrongMethod => (StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed"),
            Self::Unauthorized => (StatusCode::UNAUTHORIZED, "unauthorized"),
            Self::TooLarge => (StatusCode::PAYLOAD_TOO_LARGE, "too_large"),
            Self::TooSlow => (StatusCode::REQUEST_TIMEOUT, "timeout"),
            Self::Token(Failure::BadRequest(_)) => (StatusCode::BAD_REQUEST, "invalid_request"),
            Self::Token(Failure::OAuth(code, _)) => (StatusCode::BAD_REQUEST, code),
            Self::Token(Failure::Forbidden(_)) => (StatusCode::FORBIDDEN, "forbidden"),
            Self::Token(Failure::Rejected(verdict, _)) => (StatusCode::UNPROCESSABLE_ENTITY, verdict.code()),
            Self::Token(Failure::Unavailable(_)) => (StatusCode::SERVICE_UNAVAILABLE, "key_unavailable"),
            Self::Token(Failure::Busy) => (StatusCode::SERVICE_UNAVAILABLE, "busy"),
            Self::Token(Failure::Crypto(_)) | Self::Bug => (StatusCode::INTERNAL_SERVER_ERROR, "server_error"),
            Self::OAuth(inner) => match inner.status_and_code() {
                (status @ StatusCode::UNAUTHORIZED, _) => (status, "invalid_client"),
                (status @ StatusCode::FORBIDDEN, _) => (status, "unauthorized_client"),
                (status @ StatusCode::SERVICE_UNAVAILABLE, _) => (status, "temporarily_unavailable"),
                other => other,
            },
        }
    }
}

impl IntoResponse for ApiError {
    fn into_response(self) -> Response {
        let (status, code) = self.status_and_code();
        let mut body = Writer::with_capacity(128);
        body.text("error", code).text("error_description", &self.to_string());
        let mut response = (status, super::json(body.finish())).into_response();
        let mut set = |name, value| _ = response.headers_mut().insert(name, HeaderValue::from_static(value));
        set(header::CACHE_CONTROL, "no-store");
        match (status, &self) {
            (StatusCode::UNAUTHORIZED, Self::OAuth(_)) => set(header::WWW_AUTHENTICATE, "Basic realm=\"jwksd\""),
            (StatusCode::UNAUTHORIZED, _) => {
                set(header::WWW_AUTHENTICATE, "Bearer realm=\"jwksd\", Basic realm=\"jwksd\"")
            }
            (StatusCode::SERVICE_UNAVAILABLE, _) => set(header::RETRY_AFTER, "1"),
            (StatusCode::INTERNAL_SERVER_ERROR, _) => tracing::error!("{self}"),
            _ => {}
        }
        response
    }
}
