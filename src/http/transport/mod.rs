//! Connections: accepting them, TLS, their deadlines, their memory, and the way through hyper. Nothing here knows a route.

mod connection;
pub mod connection_table;
mod eviction;
mod footprint;
mod gather;
mod host;
mod http2_memory;
mod intake;
pub mod listener;
mod memory;
mod request_body;
mod stream;
pub mod tls;
