//! One open connection: what it is doing, its deadline, and the memory that it holds.
//!
//! A request only stores numbers here. `ConnectionTable` sweeps them a few times a second and closes what is overdue, so
//! no request pays for a timer, and one rule covers TLS handshakes, HTTP/1.1 and HTTP/2 alike.

use std::future::poll_fn;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use hyper::Version;
use tokio::time::Instant;

use super::footprint::Footprint;
use crate::base::sync::lock;
use crate::http::limits::{CLOSE_TIMEOUT, REQUEST_TIMEOUT, RESPONSE_TIMEOUT};

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// It is new, or the headers of an HTTP/1.1 request are arriving.
    Receiving,
    /// With no request in flight, it is between requests and has no byte of the next one yet.
    Http1 {
        requests: u32,
    },
    Http2 {
        requests: u32,
    },
    /// We have sent all that we will.
    Closing,
}

#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub enum Shutdown {
    /// Answer what has been asked, then close.
    Graceful,
    Immediate,
}

pub struct Connection {
    idle_timeout: Duration,
    state: Mutex<State>,
}

/// What is known of a connection.
pub struct State {
    pub phase: Phase,
    pub deadline: Instant,
    /// When it opened, or last began or finished a request.
    pub last_used: Instant,
    pub shutdown: Option<Shutdown>,
    pub footprint: Footprint,
    /// It wakes the task that serves the connection.
    pub waker: Option<Waker>,
}

impl State {
    pub fn is_busy(&self) -> bool {
        matches!(self.phase, Phase::Http1 { requests: 1.. } | Phase::Http2 { requests: 1.. })
    }

    /// HTTP/2 can always say GOAWAY. HTTP/1.1 can close without a loss only between requests.
    pub fn can_shut_down_gracefully(&self) -> bool {
        matches!(self.phase, Phase::Http1 { requests: 0 } | Phase::Http2 { .. })
    }

    pub fn set_timeout(&mut self, timeout: Duration) {
        self.deadline = Instant::now() + timeout;
    }

    pub fn shut_down(&mut self, shutdown: Shutdown) {
        if self.shutdown < Some(shutdown) {
            self.shutdown = Some(shutdown);
            self.waker.iter().for_each(Waker::wake_by_ref);
        }
    }

    pub fn memory(&self) -> usize {
        self.footprint.bytes(if let Phase::Http2 { requests } = self.phase { Some(requests) } else { None })
    }

    pub fn may_hide_memory(&self) -> bool {
        matches!(self.phase, Phase::Http2 { .. }) && self.footprint.may_hide_memory_on_http2()
    }
}

impl Connection {
    pub fn new(idle_timeout: Duration) -> Self {
        let now = Instant::now();
        let state = State {
            phase: Phase::Receiving,
            deadline: now + REQUEST_TIMEOUT,
            last_used: now,
            shutdown: None,
            footprint: Footprint::default(),
            waker: None,
        };
        Self { idle_timeout, state: Mutex::new(state) }
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        lock(&self.state)
    }

    /// Runs `work` until it ends or any shutdown begins. It is for work that has nothing to finish first.
    pub async fn until_shutdown<T>(&self, work: impl Future<Output = T> + Unpin) -> Option<T> {
        let shutdown = poll_fn(|_| if self.state().shutdown.is_some() { Poll::Ready(()) } else { Poll::Pending });
        tokio::select! { biased; () = shutdown => None, outcome = work => Some(outcome) }
    }

    /// The first byte of a request starts its clock; later ones do not wind it back.
    pub fn note_received(&self, bytes: usize) {
        let mut state = self.state();
        state.footprint.received += bytes;
        state.footprint.total_received = state.footprint.total_received.saturating_add(bytes);
        state.footprint.most_received = state.footprint.most_received.max(state.footprint.received);
        if state.phase == (Phase::Http1 { requests: 0 }) {
            state.phase = Phase::Receiving;
            state.set_timeout(REQUEST_TIMEOUT);
        }
    }

    pub fn note_closing(&self) {
        let mut state = self.state();
        // After a GOAWAY, an HTTP/2 client may go on reading until the deadline that the shutdown gave it.
        if !(state.shutdown.is_some() && matches!(state.phase, Phase::Http2 { .. })) {
            state.set_timeout(CLOSE_TIMEOUT);
        }
        state.phase = Phase::Closing;
    }

    pub fn begin_request(self: &Arc<Self>, version: Version, head_bytes: usize) -> InFlight {
        let mut state = self.state();
        state.footprint.waiting_heads += head_bytes;
        let requests =
            if let Phase::Http1 { requests } | Phase::Http2 { requests } = state.phase { requests + 1 } else { 1 };
        state.phase = if version == Version::HTTP_2 { Phase::Http2 { requests } } else { Phase::Http1 { requests } };
        state.last_used = Instant::now();
        state.deadline = state.last_used + RESPONSE_TIMEOUT;
        InFlight { connection: self.clone(), head_bytes }
    }

    fn end_request(&self) {
        let state = &mut *self.state();
        let (Phase::Http1 { requests } | Phase::Http2 { requests }) = &mut state.phase else { return };
        *requests -= 1;
        state.last_used = Instant::now();
        if *requests == 0 {
            state.footprint.received = 0;
            state.deadline = state.last_used + self.idle_timeout;
        }
    }
}

/// A request whose headers have arrived, and whose answer has not been sent.
pub struct InFlight {
    connection: Arc<Connection>,
    /// What the connection is charged for the request's headers.
    head_bytes: usize,
}

impl InFlight {
    /// Ends that charge. The service either answers at once, or charges the headers to the memory for requests.
    pub fn hand_over_head(&mut self) {
        self.connection.state().footprint.waiting_heads -= std::mem::take(&mut self.head_bytes);
    }
}

/// The body of an answer. hyper drops it, and so ends its request, when it has handed the last byte to the socket.
pub struct Answer {
    body: Bytes,
    in_flight: InFlight,
}

impl Answer {
    pub fn new(body: Bytes, in_flight: InFlight) -> Self {
        in_flight.connection.state().footprint.unsent_answers += body.len();
        Self { body, in_flight }
    }
}

impl Drop for Answer {
    fn drop(&mut self) {
        self.in_flight.connection.state().footprint.unsent_answers -= self.body.len();
    }
}

impl AsRef<[u8]> for Answer {
    fn as_ref(&self) -> &[u8] {
        &self.body
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        self.hand_over_head();
        self.connection.end_request();
    }
}
