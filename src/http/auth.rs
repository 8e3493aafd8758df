//! Who is calling.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use hyper::header::{AUTHORIZATION, HeaderMap};

use super::App;
use super::error::ApiError;
use crate::jose::sha256;

/// Digests are compared, in constant time, so that not even the secret's length shows.
pub fn authenticate(app: &App, headers: &HeaderMap) -> Result<(), ApiError> {
    let credential = headers.get(AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let (scheme, secret) = credential.ok_or(ApiError::Unauthorized)?;
    let expected = app.api_token.filter(|_| scheme.eq_ignore_ascii_case("bearer")).ok_or(ApiError::Unauthorized)?;
    verify_slices_are_equal(&sha256(secret.trim().as_bytes()), &expected).map_err(|_| ApiError::Unauthorized)
}
