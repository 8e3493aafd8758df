//! Threads for slow cryptography, so that it never holds up the threads that serve key sets.

use std::io;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::oneshot;

use super::Failure;
use crate::jose::CryptoError;
use crate::jose::alg::{Curve, Kind};

type Job = Box<dyn FnOnce() + Send>;

/// About a tenth of a second of RSA-2048 signing. A longer queue would only add delay before the same refusal.
const QUEUE_PER_THREAD: usize = 256;

pub struct Pool(SyncSender<Job>);

/// Whether a private operation with such a key costs less than handing it to another thread would save.
pub fn is_quick(kind: Kind) -> bool {
    matches!(kind, Kind::Ec(Curve::P256) | Kind::Ed25519 | Kind::X25519 | Kind::Oct { .. })
}

impl Pool {
    pub fn start() -> io::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self::with(threads, threads * QUEUE_PER_THREAD)
    }

    fn with(threads: usize, queue: usize) -> io::Result<Self> {
        let (sender, receiver) = sync_channel(queue);
        let receiver = Arc::new(Mutex::new(receiver));
        for _ in 0..threads {
            let receiver = receiver.clone();
            std::thread::Builder::new().name("crypto".into()).spawn(move || work(&receiver))?;
        }
        Ok(Self(sender))
    }

    /// Runs `job` here if it is `quick`, and otherwise queues it. A full queue is `Failure::Busy`.
    pub async fn run<T: Send + 'static>(
        &self,
        quick: bool,
        job: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, Failure> {
        if quick {
            return Ok(job());
        }
        let (sender, receiver) = oneshot::channel();
        let job = move || {
            // The caller may have hung up while this waited.
            if !sender.is_closed() {
                let _ = sender.send(job());
            }
        };
        self.0.try_send(Box::new(job)).map_err(|_| Failure::Busy)?;
        receiver.await.map_err(|_| CryptoError.into())
    }
}

fn work(jobs: &Mutex<Receiver<Job>>) {
    let next = || jobs.lock().unwrap_or_else(PoisonError::into_inner).recv();
    while let Ok(job) = next() {
        let _ = catch_unwind(AssertUnwindSafe(job));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_slow_work_and_lets_quick_work_through() {
        let pool = Pool::with(1, 1).unwrap();
        let (release, held) = std::sync::mpsc::channel::<()>();
        let (started, running) = oneshot::channel();
        let first = pool.run(false, move || (started.send(()), held.recv()));
        let others = async {
            running.await.unwrap();
            tokio::join!(biased; pool.run(false, || 2), async {
                assert!(matches!(pool.run(false, || 3).await, Err(Failure::Busy)));
                assert_eq!(pool.run(true, || 4).await.unwrap(), 4);
                release.send(()).unwrap();
            })
        };
        let (_, (queued, ())) = tokio::join!(first, others);
        assert_eq!(queued.unwrap(), 2);
    }
}
