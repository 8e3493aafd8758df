//! Reading a request's body. axum's `Json` and `Form` demand a content type, and we take any. tower-http's timeout
//! starts again with each frame, so a client that drips its body would never meet it.

use axum::body::{Body, HttpBody};
use http_body_util::BodyExt;

use crate::http::error::ApiError;
use crate::http::limits::{BODY_BYTES, REQUEST_TIMEOUT};
use crate::limits::memory::Share;
use crate::tokens::Failure;

/// Reads the whole body, within its limits of size, time and memory.
pub async fn read(body: Body, share: &Share) -> Result<Vec<u8>, ApiError> {
    if body.size_hint().lower() > BODY_BYTES as u64 {
        return Err(ApiError::TooLarge);
    }
    tokio::time::timeout(REQUEST_TIMEOUT, collect(body, share)).await.map_err(|_| ApiError::TooSlow)?
}

/// Gathers the body. Each piece is copied, because even a tiny one would keep a whole read buffer alive.
async fn collect(mut body: Body, share: &Share) -> Result<Vec<u8>, ApiError> {
    let mut bytes = Vec::new();
    while let Some(frame) = body.frame().await {
        let frame = frame.map_err(|_| Failure::BadRequest("the body broke off".into()))?;
        let Some(piece) = frame.data_ref() else { continue };
        let length = bytes.len() + piece.len();
        if length > BODY_BYTES {
            return Err(ApiError::TooLarge);
        }
        if length > bytes.capacity() {
            let capacity = length.max(2 * bytes.capacity()).min(BODY_BYTES);
            share.grow(capacity - bytes.capacity()).await?;
            bytes.reserve_exact(capacity - bytes.len());
        }
        bytes.extend_from_slice(piece);
    }
    Ok(bytes)
}
