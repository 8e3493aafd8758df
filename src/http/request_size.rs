//! How much memory a request holds.

use axum::http::Request;

/// What a request holds whatever its size: its task, its handler's state, and its answer.
const BASE_BYTES: usize = 12 << 10;
/// What a header takes in a `HeaderMap`, beside its text.
const HEADER_ENTRY_BYTES: usize = 256;
/// A token in a header or a body is kept once more as it came, and once decoded.
pub const PARSED_COPIES: usize = 2;

/// What a request holds before its body is read.
pub fn size_of_head<B>(request: &Request<B>) -> usize {
    let mut bytes = BASE_BYTES + request.uri().path_and_query().map_or(0, |path| path.as_str().len());
    for (name, value) in request.headers() {
        bytes += HEADER_ENTRY_BYTES + name.as_str().len() + value.len() * (1 + PARSED_COPIES);
    }
    bytes
}
