//! Connections: accepting them, TLS, their deadlines, and the way through hyper. Nothing here knows a route.

mod connection;
pub mod connection_table;
mod gather;
mod host;
mod intake;
pub mod listener;
mod request_body;
mod stream;
pub mod tls;
