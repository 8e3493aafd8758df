//! How often something may happen.

use std::fmt;
use std::num::NonZero;
use std::time::Duration;

use governor::clock::Clock;
use governor::{DefaultDirectRateLimiter, Quota};

/// A token bucket that starts full.
pub struct Rate {
    count: NonZero<u32>,
    period: Duration,
    limiter: DefaultDirectRateLimiter,
}

impl Rate {
    /// Allows `count` events in each `period`. They may all come at once.
    pub fn new(count: u32, period: Duration) -> Self {
        let count = NonZero::new(count).unwrap_or(NonZero::<u32>::MIN);
        let quota = Quota::with_period(period / count.get()).unwrap_or(Quota::per_second(NonZero::<u32>::MAX));
        Self { count, period, limiter: DefaultDirectRateLimiter::direct(quota.allow_burst(count)) }
    }

    /// Takes one, or says how long it is until there is one.
    pub fn take(&self) -> Result<(), Duration> {
        self.limiter.check().map_err(|denied| denied.wait_time_from(self.limiter.clock().now()))
    }

    pub fn has_the_limit_of(&self, other: &Self) -> bool {
        self.count == other.count && self.period == other.period
    }
}

/// As the policy file has it, such as `100/m`.
impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let unit = match self.period.as_secs() {
            3600 => "h",
            60 => "m",
            _ => "s",
        };
        write!(f, "{}/{unit}", self.count)
    }
}
