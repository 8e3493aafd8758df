//! The memory of connections: what each can hold, their common budget, and which are closed to make room.

pub mod eviction;
pub mod footprint;
pub mod http2_memory;
pub mod memory;
