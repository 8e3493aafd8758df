//! The budget for the memory that connections hold. Each is charged its `Footprint`.
//!
//! Connections are evicted a little before the budget is used up. If it is used up all the same, no connection reads
//! until the evicted ones are gone.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

pub struct ConnectionMemory {
    budget: usize,
    /// The sum of the charges.
    total: AtomicUsize,
    /// The part of `total` that evicted and closed connections hold until their tasks have ended.
    leaving: AtomicUsize,
}

impl ConnectionMemory {
    pub fn new(budget: usize) -> Self {
        Self { budget, total: AtomicUsize::new(0), leaving: AtomicUsize::new(0) }
    }

    pub fn is_used_up(&self) -> bool {
        self.total.load(Relaxed) > self.budget
    }

    /// How much should be evicted now. It is a sixteenth of the budget or more, so that a flood does not cause a search
    /// with each connection.
    pub fn to_free(&self) -> Option<usize> {
        let staying = self.total.load(Relaxed).saturating_sub(self.leaving.load(Relaxed));
        let sixteenth = self.budget / 16;
        (staying > 15 * sixteenth).then(|| staying - 14 * sixteenth)
    }

    pub fn recharge(&self, before: usize, after: usize) {
        if after > before {
            self.total.fetch_add(after - before, Relaxed);
        } else if after < before {
            self.total.fetch_sub(before - after, Relaxed);
        }
    }

    pub fn note_leaving(&self, charge: usize) {
        self.leaving.fetch_add(charge, Relaxed);
    }

    pub fn note_gone(&self, charge: usize) {
        self.total.fetch_sub(charge, Relaxed);
        self.leaving.fetch_sub(charge, Relaxed);
    }
}
