//! Small things that every layer needs. Nothing here knows about keys.

pub mod base64;
pub mod clock;
pub mod cores;
pub mod files;
pub mod finding;
pub mod log;
pub mod outbound;
pub mod pem;
pub mod sync;
pub mod text;
pub mod time;
