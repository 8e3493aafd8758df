//! One budget for the memory that all requests in progress hold: their headers, their bodies, and what is parsed from them.
//!
//! When the budget is used up, room is made at the cost of the caller who holds most, and all who are not yet
//! authenticated count as one caller, as do all who come through one gate.
//! That caller's oldest request is cancelled. An honest request is young and small,
//! so requests that never finish cannot keep it out.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use futures_util::future::{AbortHandle, Abortable};

use super::caller_id::CallerId;
use crate::base::sync::lock;

/// There is no room in the budget.
#[derive(Debug, PartialEq)]
pub struct NoRoom;

pub struct RequestMemory {
    budget: usize,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    next_id: u64,
    callers: BTreeMap<CallerId, Account>,
    /// What the requests in `callers` hold.
    running: usize,
    /// What cancelled requests hold until their tasks have run.
    cancelled: usize,
}

#[derive(Default)]
struct Account {
    bytes: usize,
    /// The caller's requests by their id, which is the order of their arrival.
    requests: BTreeMap<u64, Holding>,
}

struct Holding {
    bytes: usize,
    cancel: AbortHandle,
}

/// One request's part of the budget. It is given back on drop.
pub struct Share {
    memory: &'static RequestMemory,
    id: u64,
    /// These two change only while the ledger is locked.
    caller: Mutex<CallerId>,
    bytes: AtomicUsize,
}

impl RequestMemory {
    pub fn new(budget: usize) -> Self {
        Self { budget, ledger: Mutex::default() }
    }

    /// Runs a request that holds `bytes` to begin with. It ends as `NoRoom` if it has to make room.
    pub async fn run<T>(
        &'static self,
        caller: CallerId,
        bytes: usize,
        request: impl AsyncFnOnce(Arc<Share>) -> T,
    ) -> Result<T, NoRoom> {
        let (cancel, cancellation) = AbortHandle::new_pair();
        let share = Arc::new(self.open(caller, cancel));
        share.grow(bytes)?;
        Abortable::new(request(share.clone()), cancellation).await.map_err(|_| NoRoom)
    }

    fn open(&'static self, caller: CallerId, cancel: AbortHandle) -> Share {
        let mut ledger = lock(&self.ledger);
        ledger.next_id += 1;
        let id = ledger.next_id;
        ledger.insert(caller, id, Holding { bytes: 0, cancel });
        Share { memory: self, id, caller: caller.into(), bytes: 0.into() }
    }
}

impl Share {
    fn caller(&self) -> CallerId {
        *lock(&self.caller)
    }

    /// Accounts for `bytes` more, before they are allocated.
    pub fn grow(&self, bytes: usize) -> Result<(), NoRoom> {
        let budget = self.memory.budget;
        let mut ledger = lock(&self.memory.ledger);
        // Requests can arrive faster than cancelled ones end, so those may hold a third of the budget and no more.
        if ledger.running + ledger.cancelled + bytes > budget + budget / 3 {
            return Err(NoRoom);
        }
        let account = ledger.callers.get_mut(&self.caller()).ok_or(NoRoom)?;
        account.requests.get_mut(&self.id).ok_or(NoRoom)?.bytes += bytes;
        account.bytes += bytes;
        ledger.running += bytes;
        self.bytes.fetch_add(bytes, Relaxed);
        while ledger.running > budget {
            ledger.cancel_one();
        }
        Ok(())
    }

    /// Moves the request to the account of this caller, who has been authenticated.
    pub fn assign(&self, caller: CallerId) {
        if caller == self.caller() {
            return;
        }
        let mut ledger = lock(&self.memory.ledger);
        if let Some(holding) = ledger.remove(self.caller(), self.id) {
            ledger.insert(caller, self.id, holding);
            *lock(&self.caller) = caller;
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut ledger = lock(&self.memory.ledger);
        if ledger.remove(self.caller(), self.id).is_none() {
            ledger.cancelled -= self.bytes.load(Relaxed);
        }
    }
}

impl Ledger {
    fn insert(&mut self, caller: CallerId, id: u64, holding: Holding) {
        let account = self.callers.entry(caller).or_default();
        account.bytes += holding.bytes;
        self.running += holding.bytes;
        account.requests.insert(id, holding);
    }

    fn remove(&mut self, caller: CallerId, id: u64) -> Option<Holding> {
        let account = self.callers.get_mut(&caller)?;
        let holding = account.requests.remove(&id)?;
        account.bytes -= holding.bytes;
        self.running -= holding.bytes;
        if account.requests.is_empty() {
            self.callers.remove(&caller);
        }
        Some(holding)
    }

    /// Cancels the oldest request of the caller who holds most.
    fn cancel_one(&mut self) {
        let largest = self.callers.iter().max_by_key(|(_, account)| account.bytes);
        let oldest = largest.and_then(|(caller, account)| Some((*caller, *account.requests.keys().next()?)));
        if let Some(holding) = oldest.and_then(|(caller, id)| self.remove(caller, id)) {
            self.cancelled += holding.bytes;
            holding.cancel.abort();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;
    use std::pin::Pin;

    use futures_util::FutureExt;

    use super::*;

    type Request<'a> = Pin<Box<dyn Future<Output = Result<(), NoRoom>> + 'a>>;

    /// A request that has begun, and never ends by itself.
    fn stalled<'a>(memory: &'static RequestMemory, caller: CallerId, bytes: usize) -> Request<'a> {
        let mut request: Request<'a> = Box::pin(memory.run(CallerId::Anonymous, 0, async move |share| {
            share.assign(caller);
            share.grow(bytes).unwrap();
            pending::<()>().await;
        }));
        assert!((&mut request).now_or_never().is_none());
        request
    }

    fn is_cancelled(request: &mut Request<'_>) -> bool {
        matches!(request.now_or_never(), Some(Err(NoRoom)))
    }

    #[test]
    fn room_is_made_by_the_oldest_request_of_the_caller_who_holds_most() {
        let memory: &RequestMemory = Box::leak(Box::new(RequestMemory::new(90)));
        let (honest, greedy) = (CallerId::client("honest"), CallerId::client("greedy"));
        let callers = [(honest, 25), (greedy, 20), (greedy, 20), (CallerId::Anonymous, 20), (CallerId::Anonymous, 10)];
        let mut requests = callers.map(|(caller, bytes)| stalled(memory, caller, bytes));
        assert_eq!(requests.each_mut().map(is_cancelled), [false, true, false, false, false]);
        drop(requests);
        let ledger = lock(&memory.ledger);
        assert_eq!((ledger.running, ledger.cancelled, ledger.callers.len()), (0, 0, 0));
    }

    #[test]
    fn cancelled_requests_count_until_they_have_ended() {
        let memory: &RequestMemory = Box::leak(Box::new(RequestMemory::new(90)));
        let mut requests = [30; 4].map(|bytes| stalled(memory, CallerId::Anonymous, bytes));
        let is_admitted = || memory.run(CallerId::Anonymous, 30, async |_| ()).now_or_never().unwrap().is_ok();
        assert!(!is_admitted());
        assert!(is_cancelled(&mut requests[0]) && is_admitted());
    }
}
