//! Sharing the serving threads between callers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, RwLock};

use tokio::sync::Semaphore;

use super::caller_id::CallerId;
use crate::base::{cores, sync};

/// How many of one caller's requests may begin in one turn. Fewer would cost more turns, and more would keep other
/// callers waiting longer.
const REQUESTS_PER_CORE: usize = 4;

/// Lets only a few of one caller's requests into the runtime's queue at a time. Otherwise a request would wait behind
/// every one of a flood that had arrived before it.
pub struct Turns {
    places_per_caller: usize,
    by_caller: RwLock<BTreeMap<CallerId, Arc<Places>>>,
}

struct Places {
    free: Semaphore,
    /// How many places the current turn has used.
    used: AtomicUsize,
}

impl Default for Turns {
    fn default() -> Self {
        Self::new(cores::count() * REQUESTS_PER_CORE)
    }
}

impl Turns {
    fn new(places_per_caller: usize) -> Self {
        Self { places_per_caller, by_caller: RwLock::default() }
    }

    fn places_of(&self, caller: CallerId) -> Arc<Places> {
        if let Some(places) = sync::read(&self.by_caller).get(&caller) {
            return places.clone();
        }
        let places = Places { free: Semaphore::new(self.places_per_caller), used: AtomicUsize::new(0) };
        sync::write(&self.by_caller).entry(caller).or_insert(Arc::new(places)).clone()
    }

    /// Waits for a place in a turn. The turn ends after one trip through the runtime's queue, however long the request
    /// then takes. tokio does not promise how many other tasks run meanwhile. That changes only how long they wait: the
    /// rest of a flood waits here, and not in front of them.
    pub async fn wait(&self, caller: CallerId) {
        let places = self.places_of(caller);
        // The semaphore is never closed.
        let Ok(place) = places.free.acquire().await else { return };
        place.forget();
        if places.used.fetch_add(1, Ordering::AcqRel) > 0 {
            return;
        }
        // A task that yields goes to the back of the queue. This one is a task of its own, so nothing wakes it earlier.
        tokio::spawn(async move {
            tokio::task::yield_now().await;
            places.free.add_permits(places.used.swap(0, Ordering::AcqRel));
        });
    }
}

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use futures_util::FutureExt;
    use futures_util::future::join_all;

    use super::*;

    #[tokio::test]
    async fn only_a_few_requests_begin_before_other_tasks_have_run() {
        let (turns, begun) = (Turns::new(2), Cell::new(0));
        let request = async |_| {
            turns.wait(CallerId::Anonymous).await;
            begun.replace(begun.get() + 1)
        };
        let mut requests = join_all((0..5).map(request));
        // Polling a request again does not end the turn.
        for _ in 0..3 {
            assert_eq!(((&mut requests).now_or_never(), begun.get()), (None, 2));
        }
        assert!(turns.wait(CallerId::Operator).now_or_never().is_some(), "another caller has places of its own");
        assert_eq!(requests.await, [0, 1, 2, 3, 4]);
    }
}
