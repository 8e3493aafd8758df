//! Who is calling.

use aws_lc_rs::constant_time::verify_slices_are_equal;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hyper::header::{AUTHORIZATION, HeaderMap};
use zeroize::Zeroizing;

use super::App;
use super::error::ApiError;
use crate::jose::sha256;
use crate::tokens::policy::{Caller, Client, Policy};

pub fn authenticate<'a>(app: &App, policy: &'a Policy, headers: &HeaderMap) -> Result<Caller<'a>, ApiError> {
    let caller = || {
        let (scheme, credential) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
        if scheme.eq_ignore_ascii_case("basic") {
            return basic(policy, credential.trim()).map(Caller::Client);
        }
        // Digests are compared, in constant time, so that not even the secret's length shows.
        let expected = app.api_token.filter(|_| scheme.eq_ignore_ascii_case("bearer"))?;
        verify_slices_are_equal(&sha256(credential.trim().as_bytes()), &expected).ok().map(|()| Caller::Operator)
    };
    caller().ok_or(ApiError::Unauthorized)
}

/// RFC 6749 section 2.3.1 has both parts form-encoded, and curl and most HTTP libraries send them as they are.
fn basic<'a>(policy: &'a Policy, credential: &str) -> Option<&'a Client> {
    let decoded = Zeroizing::new(STANDARD.decode(credential).ok()?);
    let (id, secret) = std::str::from_utf8(&decoded).ok()?.split_once(':')?;
    let unescape = |text: &str| {
        Zeroizing::new(percent_encoding::percent_decode_str(&text.replace('+', " ")).decode_utf8_lossy().into_owned())
    };
    policy.authenticate(id, secret).or_else(|| policy.authenticate(&unescape(id), &unescape(secret)))
}
