//! One budget for the memory that all requests in progress hold: their headers, their bodies, and what is parsed from them.
//!
//! When the budget is used up, room is made at the cost of the caller who holds most, and all who are not yet
//! authenticated count as one caller, as do all who come through one gate.
//! That caller's oldest request is cancelled. An honest request is young and small,
//! so requests that never finish cannot keep it out.

use std::collections::BTreeMap;
use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex};

use axum::extract::Request;
use futures_util::future::{AbortHandle, Abortable};

use crate::base::sync::lock;
use crate::signer::Lane;
use crate::tokens::Failure;

/// What a request holds whatever its size: its task, its handler's state, and its answer.
const BASE_BYTES: usize = 12 << 10;
/// What a header takes in a `HeaderMap`, beside its text.
const HEADER_ENTRY_BYTES: usize = 256;
/// A token in a header or a body is kept once more as it came, and once decoded.
pub const PARSED_COPIES: usize = 2;

/// What a request holds before its body is read.
pub fn size_of_head<B>(request: &Request<B>) -> usize {
    let mut bytes = BASE_BYTES + request.uri().path_and_query().map_or(0, |path| path.as_str().len());
    for (name, value) in request.headers() {
        bytes += HEADER_ENTRY_BYTES + name.as_str().len() + value.len() * (1 + PARSED_COPIES);
    }
    bytes
}

pub struct RequestMemory {
    budget: usize,
    hasher: RandomState,
    ledger: Mutex<Ledger>,
}

#[derive(Default)]
struct Ledger {
    next_id: u64,
    /// The account of each caller, by a digest of its `Lane`.
    callers: BTreeMap<u64, Account>,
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
    caller: AtomicU64,
    bytes: AtomicUsize,
}

impl RequestMemory {
    pub fn new(budget: usize) -> Self {
        Self { budget, hasher: RandomState::new(), ledger: Mutex::default() }
    }

    /// Runs a request that holds `bytes` to begin with. It ends as `Failure::Busy` if it has to make room.
    pub async fn run<T>(
        &'static self,
        lane: Lane<'_>,
        bytes: usize,
        request: impl AsyncFnOnce(Arc<Share>) -> T,
    ) -> Result<T, Failure> {
        let (cancel, cancellation) = AbortHandle::new_pair();
        let share = Arc::new(self.open(lane, cancel));
        share.grow(bytes)?;
        Abortable::new(request(share.clone()), cancellation).await.map_err(|_| Failure::Busy)
    }

    fn open(&'static self, lane: Lane<'_>, cancel: AbortHandle) -> Share {
        let caller = self.hasher.hash_one(lane);
        let mut ledger = lock(&self.ledger);
        ledger.next_id += 1;
        let id = ledger.next_id;
        ledger.insert(caller, id, Holding { bytes: 0, cancel });
        Share { memory: self, id, caller: caller.into(), bytes: 0.into() }
    }
}

impl Share {
    /// Accounts for `bytes` more, before they are allocated.
    pub fn grow(&self, bytes: usize) -> Result<(), Failure> {
        let budget = self.memory.budget;
        let mut ledger = lock(&self.memory.ledger);
        // Requests can arrive faster than cancelled ones end, so those may hold a third of the budget and no more.
        if ledger.running + ledger.cancelled + bytes > budget + budget / 3 {
            return Err(Failure::Busy);
        }
        let account = ledger.callers.get_mut(&self.caller.load(Relaxed)).ok_or(Failure::Busy)?;
        account.requests.get_mut(&self.id).ok_or(Failure::Busy)?.bytes += bytes;
        account.bytes += bytes;
        ledger.running += bytes;
        self.bytes.fetch_add(bytes, Relaxed);
        while ledger.running > budget {
            ledger.cancel_one();
        }
        Ok(())
    }

    /// Moves the request to the account of this caller, who has been authenticated.
    pub fn assign(&self, lane: Lane<'_>) {
        let caller = self.memory.hasher.hash_one(lane);
        if caller == self.caller.load(Relaxed) {
            return;
        }
        let mut ledger = lock(&self.memory.ledger);
        if let Some(holding) = ledger.remove(self.caller.load(Relaxed), self.id) {
            ledger.insert(caller, self.id, holding);
            self.caller.store(caller, Relaxed);
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        let mut ledger = lock(&self.memory.ledger);
        if ledger.remove(self.caller.load(Relaxed), self.id).is_none() {
            ledger.cancelled -= self.bytes.load(Relaxed);
        }
    }
}

impl Ledger {
    fn insert(&mut self, caller: u64, id: u64, holding: Holding) {
        let account = self.callers.entry(caller).or_default();
        account.bytes += holding.bytes;
        self.running += holding.bytes;
        account.requests.insert(id, holding);
    }

    fn remove(&mut self, caller: u64, id: u64) -> Option<Holding> {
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

    type Request<'a> = Pin<Box<dyn Future<Output = Result<(), Failure>> + 'a>>;

    /// A request that has begun, and never ends by itself.
    fn stalled<'a>(memory: &'static RequestMemory, lane: Lane<'a>, bytes: usize) -> Request<'a> {
        let mut request: Request<'a> = Box::pin(memory.run(Lane::Anonymous, 0, async move |share| {
            share.assign(lane);
            share.grow(bytes).unwrap();
            pending::<()>().await;
        }));
        assert!((&mut request).now_or_never().is_none());
        request
    }

    fn is_cancelled(request: &mut Request<'_>) -> bool {
        matches!(request.now_or_never(), Some(Err(Failure::Busy)))
    }

    #[test]
    fn room_is_made_by_the_oldest_request_of_the_caller_who_holds_most() {
        let memory: &RequestMemory = Box::leak(Box::new(RequestMemory::new(90)));
        let (honest, greedy) = (Lane::Caller("honest"), Lane::Caller("greedy"));
        let lanes = [(honest, 25), (greedy, 20), (greedy, 20), (Lane::Anonymous, 20), (Lane::Anonymous, 10)];
        let mut requests = lanes.map(|(lane, bytes)| stalled(memory, lane, bytes));
        assert_eq!(requests.each_mut().map(is_cancelled), [false, true, false, false, false]);
        drop(requests);
        let ledger = lock(&memory.ledger);
        assert_eq!((ledger.running, ledger.cancelled, ledger.callers.len()), (0, 0, 0));
    }

    #[test]
    fn cancelled_requests_count_until_they_have_ended() {
        let memory: &RequestMemory = Box::leak(Box::new(RequestMemory::new(90)));
        let mut requests = [30; 4].map(|bytes| stalled(memory, Lane::Anonymous, bytes));
        let is_admitted = || memory.run(Lane::Anonymous, 30, async |_| ()).now_or_never().unwrap().is_ok();
        assert!(!is_admitted());
        assert!(is_cancelled(&mut requests[0]) && is_admitted());
    }
}
