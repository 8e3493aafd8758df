//! The `Host` rule of RFC 9112 section 3.2, which hyper leaves to us. Nothing else is ever taken from that header.

use hyper::header::HOST;
use hyper::{Request, Version};

pub fn is_valid<B>(request: &Request<B>) -> bool {
    if request.version() == Version::HTTP_2 {
        return true;
    }
    let mut values = request.headers().get_all(HOST).iter();
    let Some(value) = values.next() else { return request.version() == Version::HTTP_10 };
    // RFC 3986 section 3.2.2, and a port.
    let is_allowed = |byte: &u8| byte.is_ascii_alphanumeric() || b"-._~%!$&'()*+,;=:[]".contains(byte);
    value.as_bytes().iter().all(is_allowed) && values.next().is_none()
}
