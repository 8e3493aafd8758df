//! The HTTP server. Begin with `router`, which shows every route and layer.
//!
//! A request goes through `transport` (the accept loop and hyper), the layers, the router and the extractors to its
//! handler. The handlers are in `routes`, `gates` and `admin`, one for each listener.

mod admin;
pub mod app;
mod error;
mod gates;
pub mod limits;
mod metrics;
mod middleware;
mod request_size;
mod response;
pub mod router;
pub mod routes;
mod server;
pub mod transport;

pub use self::server::Server;
