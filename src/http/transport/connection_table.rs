//! The open connections of one listener: closing those that are overdue, making room at the limit, and the drain.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::Notify;
use tokio::task::JoinHandle;
use tokio::time::Instant;

use super::connection::{Connection, Phase, Shutdown};
use crate::base::sync::lock;
use crate::http::connection_memory::ConnectionMemory;
use crate::http::limits::{CLOSE_TIMEOUT, STOP_TIMEOUT};

const SWEEP_INTERVAL: Duration = Duration::from_millis(250);

/// At the limit, how long a new connection has to send its request before it counts as idle.
const NEW_CONNECTION_GRACE: Duration = Duration::from_millis(200);
/// At the limit and with no idle connection, how long a request may take before it is cut off.
const BUSY_CONNECTION_GRACE: Duration = Duration::from_secs(3);

/// How long a connection that was accepted last gets to send its request, when the server stops.
const LAST_REQUEST_GRACE: Duration = Duration::from_millis(100);

const MAX_CONNECTIONS: u64 = 50_000;
/// How many descriptors are kept for files, file events, remote key sets and the admin listener, so that a flood cannot
/// stop a reload.
const SPARE_DESCRIPTORS: u64 = 96;

/// Raises the limit on descriptors as far as is allowed and needed, and gives the number of connections that fit.
pub fn raise_descriptor_limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let wanted = maximum.unwrap_or(u64::MAX).min(MAX_CONNECTIONS + SPARE_DESCRIPTORS);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted);
    descriptors.saturating_sub(SPARE_DESCRIPTORS).max(descriptors / 4).max(1) as usize
}

#[derive(Default)]
pub struct ConnectionTable {
    /// The connections by id, each with the time when it opened.
    open: Mutex<HashMap<u64, (Arc<Connection>, Instant)>>,
    next_id: AtomicU64,
    limit: usize,
    memory: ConnectionMemory,
    idle_timeout: Duration,
    evicted: AtomicU64,
    closed: Notify,
    is_stopping: AtomicBool,
}

impl ConnectionTable {
    pub fn start(limit: usize, idle_timeout: Duration) -> &'static Self {
        let table: &'static Self = Box::leak(Box::new(Self { limit, idle_timeout, ..Self::default() }));
        tokio::spawn(async move {
            loop {
                tokio::time::sleep(SWEEP_INTERVAL).await;
                table.memory.measure_process();
                table.close_overdue();
                if table.memory.is_used_up() {
                    table.evict();
                }
            }
        });
        table
    }

    pub fn count(&self) -> usize {
        lock(&self.open).len()
    }

    /// How many connections were closed to make room.
    pub fn evicted(&self) -> u64 {
        self.evicted.load(Relaxed)
    }

    pub fn admit(&'static self) -> Admitted {
        let id = self.next_id.fetch_add(1, Relaxed);
        let connection = Arc::new(Connection::new(self.idle_timeout));
        lock(&self.open).insert(id, (connection.clone(), Instant::now()));
        Admitted { id, connection, table: self, memory: 0, received: 0 }
    }

    fn close_overdue(&self) {
        let now = Instant::now();
        for mut state in lock(&self.open).values().map(|(connection, _)| connection.state()) {
            if self.memory.is_process_too_large() && state.may_hide_memory() {
                // Its own task sees this too, and ends.
                state.waker.iter().for_each(Waker::wake_by_ref);
            }
            if state.deadline > now {
                continue;
            }
            if state.can_shut_down_gracefully() && state.shutdown.is_none() {
                state.set_timeout(CLOSE_TIMEOUT);
                state.shut_down(Shutdown::Graceful);
            } else {
                state.shut_down(Shutdown::Immediate);
            }
        }
    }

    /// At either limit, closes the connections that have been unused longest, so that they cannot starve new ones. At
    /// the limit on their number, the new one waits while all are at work.
    pub async fn make_room(&self) {
        while self.count() >= self.limit || self.memory.is_used_up() {
            let closed = self.closed.notified();
            self.evict();
            let _ = tokio::time::timeout(NEW_CONNECTION_GRACE / 4, closed).await;
        }
    }

    /// Closes a sixteenth at a time, so that a flood does not pay for a search with each connection. Those that are
    /// closing already count towards it.
    pub fn evict(&self) {
        let (open, now) = (lock(&self.open), Instant::now());
        // A few hundred connections can use up the memory, so they must not keep it by staying busy.
        let lacks_memory = self.memory.is_used_up();
        let mut candidates = Vec::new();
        for (id, (connection, opened)) in open.iter() {
            let state = connection.state();
            let (is_open, is_busy) = (state.shutdown != Some(Shutdown::Immediate), state.is_busy() && !lacks_memory);
            let is_old = if is_busy {
                now > state.last_used + BUSY_CONNECTION_GRACE
            } else {
                opened.elapsed() > NEW_CONNECTION_GRACE
            };
            if is_old || lacks_memory {
                candidates.push((is_open, is_busy, state.last_used, Reverse(state.memory()), *id));
            }
        }
        candidates.sort_unstable();
        let any_is_idle = candidates.iter().any(|(_, is_busy, ..)| !is_busy);
        for (is_open, is_busy, .., id) in candidates.into_iter().take(open.len() / 16 + 1) {
            if is_open && !(is_busy && any_is_idle) {
                self.evicted.fetch_add(1, Relaxed);
                open[&id].0.state().shut_down(Shutdown::Immediate);
            }
        }
    }

    pub fn is_stopping(&self) -> bool {
        self.is_stopping.load(Relaxed)
    }

    /// Stops serving. For the time of `notice` the tasks in `accepting` go on, but `/readyz` gives 503 and each
    /// connection closes after its answer, so that a load balancer can turn away. Then the requests in flight finish.
    pub async fn stop(&self, notice: Duration, accepting: &[JoinHandle<()>]) {
        self.is_stopping.store(true, Relaxed);
        let stopping = async {
            tokio::time::sleep(notice).await;
            accepting.iter().for_each(JoinHandle::abort);
            tokio::time::sleep(LAST_REQUEST_GRACE).await;
            self.drain().await;
        };
        if tokio::time::timeout(STOP_TIMEOUT, stopping).await.is_err() {
            tracing::warn!(connections = self.count(), "the time to drain is up; closing what is left");
        }
    }

    /// Returns when every connection has answered what it was asked and is closed.
    async fn drain(&self) {
        for mut state in lock(&self.open).values().map(|(connection, _)| connection.state()) {
            // An HTTP/2 client may still be reading an answer that has left us. It says when it is done.
            if !state.is_busy() && !matches!(state.phase, Phase::Http2 { .. }) {
                state.set_timeout(CLOSE_TIMEOUT);
            }
            // Any other is in the middle of a request, and its answer will close it.
            if state.can_shut_down_gracefully() {
                state.shut_down(Shutdown::Graceful);
            }
        }
        loop {
            let closed = self.closed.notified();
            if self.count() == 0 {
                return;
            }
            closed.await;
        }
    }
}

/// Holds a connection's place in the table, and its part of the memory, until it is dropped.
pub struct Admitted {
    id: u64,
    pub connection: Arc<Connection>,
    table: &'static ConnectionTable,
    /// What `table.memory` has been told so far.
    memory: usize,
    received: usize,
}

impl Admitted {
    /// Runs the connection until it ends, is shut down at once, or grows when there is no memory left.
    pub async fn run(mut self, serving: impl Future<Output = ()>) {
        let waker = poll_fn(|cx| Poll::Ready(cx.waker().clone())).await;
        self.connection.state().waker = Some(waker);
        let end = poll_fn(|_| if self.may_go_on() { Poll::Pending } else { Poll::Ready(()) });
        tokio::select! { biased; () = serving => {}, () = end => {} }
    }

    fn may_go_on(&mut self) -> bool {
        let state = self.connection.state();
        let (budget, memory, received) = (&self.table.memory, state.memory(), state.footprint.total_received);
        budget.note_received(received - std::mem::replace(&mut self.received, received));
        let has_room = budget.resize(std::mem::replace(&mut self.memory, memory), memory);
        if !has_room || (budget.is_process_too_large() && state.may_hide_memory()) {
            self.table.evicted.fetch_add(1, Relaxed);
            return false;
        }
        state.shutdown != Some(Shutdown::Immediate)
    }
}

impl Drop for Admitted {
    fn drop(&mut self) {
        self.table.memory.resize(self.memory, 0);
        lock(&self.table.open).remove(&self.id);
        self.table.closed.notify_waiters();
    }
}
