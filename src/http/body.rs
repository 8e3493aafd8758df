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
    // A body usually comes with its headers and is here after one turn of the scheduler, which costs less than a timer.
    let deadline = async {
        tokio::task::yield_now().await;
        tokio::time::sleep(PATIENCE).await;
    };
    let outcome = tokio::select! {
        biased;
        collected = Limited::new(body, LIMIT).collect() => Ok(collected),
        () = deadline => Err(()),
    };
    match outcome {
        Ok(Ok(collected)) => Ok(collected.to_bytes()),
        Ok(Err(error)) if error.is::<LengthLimitError>() => Err(ApiError::TooLarge),
        Ok(Err(_)) => Err(Failure::BadRequest("the body broke off".into()).into()),
        Err(()) => Err(ApiError::TooSlow),
    }
}
