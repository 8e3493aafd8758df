//! The open connections, their deadlines and their number.
//!
//! A request only stores a number here. One sweep, a few times a second, closes what is overdue, so no request pays
//! for a timer, and one rule covers TLS handshakes, HTTP/1.1 and HTTP/2 alike.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::sync::Notify;

/// For a TLS handshake with the first request's headers, for each later request's headers, and for a body.
pub const PATIENCE: Duration = Duration::from_secs(10);
/// Between HTTP/1.1 requests. It outlasts the 60 s of common load balancers, so that they close first and never send
/// a request into a connection that is closing. HTTP/2 has GOAWAY for that, and gets `PATIENCE`.
const IDLE: Duration = Duration::from_secs(75);
/// For an answer, however slow the body, the hardware module and the remote key set together.
const ANSWER: Duration = Duration::from_secs(60);
/// For a goodbye to get through.
const PARTING: Duration = Duration::from_secs(1);
/// At the limit on connections, a new one has this long to send its request before it counts as idle, and one that is
/// at work this long before it may be closed for want of idle ones.
const FIRST_WORD: Duration = Duration::from_millis(200);
const STUCK: Duration = Duration::from_secs(3);
const SWEEP: Duration = Duration::from_millis(250);
const MOST_CONNECTIONS: u64 = 50_000;
/// Kept for files, file events, remote key sets and the admin listener, so that a flood cannot stop a reload.
const SPARE_DESCRIPTORS: u64 = 96;

/// Raises the limit on descriptors as far as is allowed and needed, and stays below it.
pub fn limit() -> usize {
    let maximum = getrlimit(Resource::Nofile).maximum;
    let wanted = maximum.unwrap_or(u64::MAX).min(MOST_CONNECTIONS + SPARE_DESCRIPTORS);
    let _ = setrlimit(Resource::Nofile, Rlimit { current: Some(wanted), maximum });
    let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(wanted).min(wanted);
    descriptors.saturating_sub(SPARE_DESCRIPTORS).max(descriptors / 4).max(1) as usize
}

pub struct Connections {
    open: Mutex<HashMap<u64, Arc<Connection>>>,
    next_id: AtomicU64,
    limit: usize,
    pub evicted: AtomicU64,
    closed: Notify,
    /// Milliseconds since the start, as of the last sweep.
    tick: AtomicU64,
}

pub struct Connection {
    id: u64,
    all: &'static Connections,
    opened: Instant,
    deadline: AtomicU64,
    /// When it opened, or last began or finished a request.
    last_used: AtomicU64,
    requests: AtomicU32,
    /// HTTP/1.1 between requests, with no byte of the next one yet.
    resting: AtomicBool,
    multiplexed: AtomicBool,
    /// A request was refused with its body unread, so the client may still be sending.
    pub has_unread_body: AtomicBool,
    told_to_finish: AtomicBool,
    told_to_close: AtomicBool,
    waker: OnceLock<Waker>,
}

pub enum Order {
    /// Answer what has been asked, then close.
    Finish,
    Close,
}

impl Connections {
    pub fn start(limit: usize) -> &'static Self {
        let (open, next_id, evicted, closed, tick) = Default::default();
        let all: &'static Self = Box::leak(Box::new(Self { open, next_id, limit, evicted, closed, tick }));
        tokio::spawn(async move {
            let started = Instant::now();
            loop {
                tokio::time::sleep(SWEEP).await;
                all.sweep(started.elapsed().as_millis() as u64);
            }
        });
        all
    }

    fn open(&self) -> MutexGuard<'_, HashMap<u64, Arc<Connection>>> {
        self.open.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn count(&self) -> usize {
        self.open().len()
    }

    fn sweep(&self, tick: u64) {
        self.tick.store(tick, Relaxed);
        for connection in self.open().values().filter(|connection| connection.deadline.load(Relaxed) <= tick) {
            if connection.can_part_politely() && !connection.told_to_finish.load(SeqCst) {
                connection.allow(PARTING);
                connection.tell(Order::Finish);
            } else {
                connection.tell(Order::Close);
            }
        }
    }

    /// At the limit, closes the connections that have been idle longest, so that they cannot starve new ones. While all
    /// are at work, the new one waits.
    pub async fn make_room(&self) {
        while self.count() >= self.limit {
            let closed = self.closed.notified();
            self.evict();
            let _ = tokio::time::timeout(FIRST_WORD / 4, closed).await;
        }
    }

    /// Takes a sixteenth at a time, so that a flood does not pay for a search with each connection.
    pub fn evict(&self) {
        let (open, tick) = (self.open(), self.tick.load(Relaxed));
        let rank = |connection: &Connection| {
            let (is_busy, last_used) = (connection.requests.load(Relaxed) > 0, connection.last_used.load(Relaxed));
            let is_spare = match is_busy {
                true => tick.saturating_sub(last_used) > STUCK.as_millis() as u64,
                false => connection.opened.elapsed() > FIRST_WORD,
            };
            is_spare.then(|| (!connection.told_to_close.load(SeqCst), is_busy, last_used, connection.id))
        };
        let mut ranked: Vec<_> = open.values().filter_map(|connection| Some((rank(connection)?, connection))).collect();
        ranked.sort_unstable_by_key(|(rank, _)| *rank);
        let any_idle = ranked.iter().any(|((_, is_busy, ..), _)| !is_busy);
        for ((is_new, ..), connection) in
            ranked.iter().take(open.len() / 16 + 1).filter(|((_, is_busy, ..), _)| *is_busy != any_idle)
        {
            self.evicted.fetch_add((*is_new).into(), Relaxed);
            connection.tell(Order::Close);
        }
    }

    pub fn admit(&'static self) -> Admitted {
        let connection = Arc::new(Connection {
            id: self.next_id.fetch_add(1, Relaxed),
            all: self,
            opened: Instant::now(),
            deadline: AtomicU64::default(),
            last_used: AtomicU64::new(self.tick.load(Relaxed)),
            requests: AtomicU32::default(),
            resting: AtomicBool::default(),
            multiplexed: AtomicBool::default(),
            has_unread_body: AtomicBool::default(),
            told_to_finish: AtomicBool::default(),
            told_to_close: AtomicBool::default(),
            waker: OnceLock::new(),
        });
        connection.allow(PATIENCE);
        self.open().insert(connection.id, connection.clone());
        Admitted(connection)
    }

    /// Returns when every connection has answered what it was asked and is closed.
    pub async fn drain(&self) {
        for connection in self.open().values() {
            if connection.requests.load(Relaxed) == 0 {
                connection.allow(PARTING);
            }
            // Any other is in the middle of a request, and its answer will close it.
            if connection.can_part_politely() {
                connection.tell(Order::Finish);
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

/// Holds a connection's place until it is dropped.
pub struct Admitted(pub Arc<Connection>);

impl Drop for Admitted {
    fn drop(&mut self) {
        self.0.all.open().remove(&self.0.id);
        self.0.all.closed.notify_waiters();
    }
}

impl Connection {
    /// Never less than `time`, although the tick may be one sweep behind.
    fn allow(&self, time: Duration) {
        self.deadline.store(self.all.tick.load(Relaxed) + (time + SWEEP).as_millis() as u64, Relaxed);
    }

    fn can_part_politely(&self) -> bool {
        self.multiplexed.load(Relaxed) || self.resting.load(Relaxed)
    }

    fn tell(&self, order: Order) {
        match order {
            Order::Finish => self.told_to_finish.store(true, SeqCst),
            Order::Close => self.told_to_close.store(true, SeqCst),
        }
        if let Some(waker) = self.waker.get() {
            waker.wake_by_ref();
        }
    }

    /// To be asked each time that the connection's task is polled.
    pub fn order(&self, waker: &Waker) -> Option<Order> {
        self.waker.get_or_init(|| waker.clone());
        let finish = || self.told_to_finish.load(SeqCst).then_some(Order::Finish);
        self.told_to_close.load(SeqCst).then_some(Order::Close).or_else(finish)
    }

    /// For work that has nothing to finish: any order ends it.
    pub async fn until_ordered<T>(&self, mut work: impl Future<Output = T> + Unpin) -> Option<T> {
        poll_fn(|cx| {
            if self.order(cx.waker()).is_some() { Poll::Ready(None) } else { Pin::new(&mut work).poll(cx).map(Some) }
        })
        .await
    }

    /// The first byte of a request starts its clock; later ones do not wind it back.
    pub fn bytes_arrived(&self) {
        if self.resting.load(Relaxed) {
            self.resting.store(false, Relaxed);
            self.allow(PATIENCE);
        }
    }

    pub fn part(&self) {
        self.resting.store(false, Relaxed);
        self.allow(PARTING);
    }

    pub fn begin_request(self: &Arc<Self>, multiplexed: bool) -> InFlight {
        self.requests.fetch_add(1, Relaxed);
        self.multiplexed.store(multiplexed, Relaxed);
        self.resting.store(false, Relaxed);
        self.last_used.store(self.all.tick.load(Relaxed), Relaxed);
        self.allow(ANSWER);
        InFlight(self.clone())
    }
}

/// A request whose headers have arrived and whose answer is not ready.
pub struct InFlight(pub Arc<Connection>);

impl Drop for InFlight {
    fn drop(&mut self) {
        let connection = &self.0;
        connection.last_used.store(connection.all.tick.load(Relaxed), Relaxed);
        if connection.requests.fetch_sub(1, Relaxed) == 1 {
            let multiplexed = connection.multiplexed.load(Relaxed);
            connection.resting.store(!multiplexed, Relaxed);
            connection.allow(if multiplexed { PATIENCE } else { IDLE });
        }
    }
}
