//! Reading a request's body, within its limits of size and time.

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use http_body_util::{BodyExt, LengthLimitError, Limited};

use super::connection::PATIENCE;
use super::error::ApiError;
use crate::tokens::Failure;

pub const LIMIT: usize = 256 << 10;

pub async fn read(body: Body) -> Result<Bytes, ApiError> {
    if body.size_hint().lower() > LIMIT as u64 {
        return Err(ApiError::TooLarge);
    }
    match tokio::time::timeout(PATIENCE, Limited::new(body, LIMIT).collect()).await {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(ApiError::TooLarge),
        Ok(Err(_)) => Err(Failure::BadRequest("the body broke off".into()).into()),
        Err(_) => Err(ApiError::TooSlow),
    }
}
