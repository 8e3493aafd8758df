//! What a client may ask of the HTTP server. `docs/reference/limits.md` lists these.

use std::time::Duration;

pub const BODY_BYTES: usize = 256 << 10;
pub const HEADER_BYTES: usize = 64 << 10;
pub const HTTP2_STREAMS: u32 = 128;
/// How much of its bodies an HTTP/2 connection may send ahead of our reading them.
pub const HTTP2_WINDOW_BYTES: u32 = BODY_BYTES as u32;

/// How long a client has for a TLS handshake with the first request's headers, for each later request's headers, and
/// for a body.
pub const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a connection may stay open between requests, unless `IAM_IDLE_TIMEOUT` is set. It outlasts the 60 s of common
/// load balancers, so that they close first and never send a request into a connection that is closing.
pub const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// How long an answer may take, however slow the body, the signer, the remote key set and its reader are together.
pub const RESPONSE_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a closing connection may take to send GOAWAY or close_notify, and how long an unwanted body is read away.
pub const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long there is from SIGTERM to the exit, with a little left for the log.
pub const STOP_TIMEOUT: Duration = Duration::from_millis(4600);
