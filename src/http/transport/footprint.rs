//! How much memory a connection may be holding in rustls, hyper and h2, which do not say.
//!
//! The figures come from `benches/run flood`.

const KIB: usize = 1 << 10;

/// The connection's task.
pub const SOCKET: usize = 12 * KIB;
pub const TLS: usize = 36 * KIB;
pub const HTTP1: usize = 36 * KIB;
pub const HTTP2: usize = 96 * KIB;
/// An HTTP/2 stream, with an answer that waits to be sent.
const STREAM: usize = 6 * KIB;
/// The write buffers, while the client does not read.
const BLOCKED_WRITES: usize = 192 * KIB;
/// The most that is buffered of what the client sends: headers, a TLS handshake, or the window of HTTP/2.
const READ_BUFFERS: usize = 256 * KIB;
/// One byte of compressed HTTP/2 headers can stand for a whole header.
const HPACK_EXPANSION: usize = 128;
/// An entry of h2's header table can keep a whole read buffer alive, so a client that has sent this much may hide megabytes.
const ENOUGH_TO_HIDE_MEMORY: usize = 32 * KIB;

#[derive(Default)]
pub struct Footprint {
    /// The sum of the constants above, for the layers that the connection has.
    pub layers: usize,
    /// Bytes that have arrived since no request was in flight.
    pub received: usize,
    /// The most that `received` has been. A buffer that has grown stays large.
    pub most_received: usize,
    pub total_received: usize,
    /// The headers of the requests that the service has not seen yet.
    pub waiting_heads: usize,
    /// The bodies of the answers that the client has not taken yet.
    pub unsent_answers: usize,
    pub is_write_blocked: bool,
}

impl Footprint {
    /// The estimate. `http2_streams` is `None` for HTTP/1.1, and while the protocol is unknown.
    pub fn bytes(&self, http2_streams: Option<u32>) -> usize {
        let (read_buffers, streams) = match http2_streams {
            Some(streams) => (self.received.saturating_mul(HPACK_EXPANSION), streams as usize * STREAM),
            None => (self.most_received.saturating_mul(2), 0),
        };
        let write_buffers = if self.is_write_blocked { BLOCKED_WRITES } else { 0 };
        let messages = self.waiting_heads + self.unsent_answers;
        SOCKET + self.layers + read_buffers.min(READ_BUFFERS) + streams + write_buffers + messages
    }

    pub fn may_hide_memory_on_http2(&self) -> bool {
        self.total_received > ENOUGH_TO_HIDE_MEMORY
    }
}
