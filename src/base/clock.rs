//! The only reader of the wall clock. Everything else takes the time as an argument.

use std::time::{Duration, SystemTime};

use super::time::Time;

/// Where a server gets the time. It is `now`, except in tests.
pub type Clock = Box<dyn Fn() -> Time + Send + Sync>;

pub fn now() -> Time {
    Time::from_epoch(i64::try_from(since_epoch().as_secs()).unwrap_or(i64::MAX))
}

#[expect(clippy::disallowed_methods)]
pub fn since_epoch() -> Duration {
    SystemTime::now().duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}
