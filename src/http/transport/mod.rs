//! Connections: accepting them, TLS, their deadlines, and the way to hyper.

mod connection;
pub mod connection_table;
mod date;
mod executor;
mod footprint;
mod gather;
pub mod handler;
mod host;
pub mod listener;
mod stream;
pub mod tls;
