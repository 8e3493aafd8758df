//! Threads for slow cryptography, so that it never holds up the threads that serve key sets.

use std::collections::VecDeque;
use std::io;
use std::num::NonZero;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use tokio::sync::oneshot;

use super::Failure;
use crate::jose::CryptoError;
use crate::jose::alg::{Curve, Kind};

/// Does the work, and gives back what hands over its result.
type Job = Box<dyn FnOnce() -> Delivery + Send>;
type Delivery = Box<dyn FnOnce()>;

/// A fraction of a second of RSA-2048 signing. A longer queue would only add delay before the same refusal.
const QUEUE_PER_THREAD: usize = 256;
const LARGEST_BATCH: usize = 12;

pub struct Pool(Arc<Queue>);

struct Queue {
    jobs: Mutex<VecDeque<Job>>,
    filled: Condvar,
    limit: usize,
    threads: usize,
    largest_batch: usize,
}

/// Whether a private operation with such a key costs less than handing it to another thread would save.
pub fn is_quick(kind: Kind) -> bool {
    matches!(kind, Kind::Ec(Curve::P256) | Kind::Ed25519 | Kind::X25519 | Kind::Oct { .. })
}

impl Pool {
    /// Its threads last as long as the process.
    pub fn start() -> io::Result<Self> {
        let threads = std::thread::available_parallelism().map_or(1, NonZero::get);
        Self::new(threads, threads * QUEUE_PER_THREAD, LARGEST_BATCH)
    }

    /// For jobs that may hang, and so must not hold back one another's results.
    pub fn unbatched(threads: usize, limit: usize) -> io::Result<Self> {
        Self::new(threads, limit, 1)
    }

    fn new(threads: usize, limit: usize, largest_batch: usize) -> io::Result<Self> {
        let queue = Arc::new(Queue { jobs: Mutex::default(), filled: Condvar::new(), limit, threads, largest_batch });
        for _ in 0..threads {
            let queue = queue.clone();
            std::thread::Builder::new().name("crypto".into()).spawn(move || queue.work())?;
        }
        Ok(Self(queue))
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
        self.0.push(Box::new(move || {
            // The request may have been dropped while this waited.
            let result = (!sender.is_closed()).then(job);
            Box::new(move || drop(result.map(|result| sender.send(result))))
        }))?;
        receiver.await.map_err(|_| CryptoError.into())
    }
}

impl Queue {
    fn jobs(&self) -> MutexGuard<'_, VecDeque<Job>> {
        self.jobs.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn push(&self, job: Job) -> Result<(), Failure> {
        let mut jobs = self.jobs();
        if jobs.len() >= self.limit {
            return Err(Failure::Busy);
        }
        jobs.push_back(job);
        drop(jobs);
        self.filled.notify_one();
        Ok(())
    }

    /// Under a backlog, results are handed over several at a time. Each hand-over wakes a serving thread, which on a
    /// busy core costs a tenth of an RSA signature. A batch is at most a quarter of this thread's share of the backlog,
    /// so it adds little to a wait that is there anyway.
    fn work(&self) {
        loop {
            let mut jobs =
                self.filled.wait_while(self.jobs(), |jobs| jobs.is_empty()).unwrap_or_else(PoisonError::into_inner);
            let count = (jobs.len() / (4 * self.threads)).clamp(1, self.largest_batch);
            let batch: Vec<Job> = jobs.drain(..count).collect();
            drop(jobs);
            let done: Vec<Delivery> =
                batch.into_iter().filter_map(|job| catch_unwind(AssertUnwindSafe(job)).ok()).collect();
            done.into_iter().for_each(|deliver| deliver());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_full_queue_refuses_slow_work_and_lets_quick_work_through() {
        let pool = Pool::unbatched(1, 1).unwrap();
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
