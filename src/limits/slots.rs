//! Bounds the calls that are in flight to one back end. Callers take turns for the slots that come free.

use std::sync::{Arc, Mutex};

use tokio::sync::oneshot;

use super::caller_id::CallerId;
use super::lanes::Lanes;
use super::queue::QueueError;
use crate::base::sync::lock;

pub struct Slots {
    state: Mutex<State>,
}

struct State {
    free: usize,
    waiting: Lanes<oneshot::Sender<Slot>>,
}

/// The right to make one call. It goes to the next caller when it is dropped.
pub struct Slot(Option<Arc<Slots>>);

impl Slots {
    pub fn new(slots: usize, max_waiting: usize) -> Arc<Self> {
        let state = Mutex::new(State { free: slots, waiting: Lanes::new(max_waiting) });
        Arc::new(Self { state })
    }

    pub async fn take(self: &Arc<Self>, caller: CallerId) -> Result<Slot, QueueError> {
        let (sender, receiver) = oneshot::channel();
        {
            let mut state = lock(&self.state);
            if state.free > 0 {
                state.free -= 1;
                return Ok(Slot(Some(self.clone())));
            }
            // Whoever is refused learns it from their sender being dropped.
            state.waiting.push(caller, sender);
        }
        receiver.await.map_err(|_| QueueError::Full)
    }

    fn next_in_line(&self) -> Option<oneshot::Sender<Slot>> {
        let mut state = lock(&self.state);
        let next = state.waiting.pop();
        if next.is_none() {
            state.free += 1;
        }
        next.map(|(sender, _)| sender)
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        let Some(slots) = self.0.take() else { return };
        while let Some(sender) = slots.next_in_line() {
            match sender.send(Self(Some(slots.clone()))) {
                Ok(()) => return,
                // That caller has given up. Its slot is emptied, so that this loop hands it on and no nested one does.
                Err(mut unwanted) => unwanted.0 = None,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_slot_passes_over_callers_who_gave_up_and_a_full_queue_refuses() {
        let slots = Slots::new(1, 2);
        let take = || Box::pin(slots.take(CallerId::Anonymous));
        let first = take().now_or_never().unwrap().unwrap();
        let (mut impatient, mut patient) = (take(), take());
        assert!((&mut impatient).now_or_never().is_none() && (&mut patient).now_or_never().is_none());
        assert_eq!(take().now_or_never().unwrap().err(), Some(QueueError::Full));
        drop(impatient);
        drop(first);
        drop(patient.now_or_never().unwrap().unwrap());
        assert_eq!(lock(&slots.state).free, 1);
    }
}
