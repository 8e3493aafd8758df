//! The `Host` rule of RFC 9112 section 3.2. Nothing else is ever taken from that header.

use hyper::Version;

/// Whether a request's `Host` lines, which are `values`, keep the rule.
pub fn is_valid<'a>(version: Version, mut values: impl Iterator<Item = &'a [u8]>) -> bool {
    if version == Version::HTTP_2 {
        return true;
    }
    let Some(value) = values.next() else { return version == Version::HTTP_10 };
    // RFC 3986 section 3.2.2, and a port.
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=:[]".contains(byte);
    value.iter().all(is_allowed) && values.next().is_none()
}
