//! Jobs that wait, shared fairly between callers: they take turns, and room is made at the cost of whoever has most.

use std::collections::VecDeque;

use super::caller_id::CallerId;

pub struct Lanes<J> {
    /// The jobs of each caller, in the order of their turns. No lane is empty.
    lanes: VecDeque<(CallerId, VecDeque<J>)>,
    len: usize,
    max_jobs: usize,
}

impl<J> Lanes<J> {
    pub fn new(max_jobs: usize) -> Self {
        Self { lanes: VecDeque::new(), len: 0, max_jobs }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Adds a job. If there is no room, it gives back the newest job of the longest lane, which may be this one.
    pub fn push(&mut self, lane: CallerId, job: J) -> Option<J> {
        let index = self.lanes.iter().position(|(known, _)| *known == lane).unwrap_or_else(|| {
            self.lanes.push_back((lane, VecDeque::new()));
            self.lanes.len() - 1
        });
        self.lanes[index].1.push_back(job);
        if self.len < self.max_jobs {
            self.len += 1;
            return None;
        }
        let longest = (0..self.lanes.len()).max_by_key(|other| (self.lanes[*other].1.len(), *other == index))?;
        let refused = self.lanes[longest].1.pop_back();
        if self.lanes[longest].1.is_empty() {
            self.lanes.remove(longest);
        }
        refused
    }

    /// The next job, and how many wait behind it in its lane.
    pub fn pop(&mut self) -> Option<(J, usize)> {
        let (lane, mut jobs) = self.lanes.pop_front()?;
        let job = jobs.pop_front()?;
        let behind = jobs.len();
        self.len -= 1;
        if behind > 0 {
            self.lanes.push_back((lane, jobs));
        }
        Some((job, behind))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_gets_room_and_the_second_turn() {
        let mut lanes = Lanes::new(4);
        let refused = [(1, "a"), (1, "b"), (1, "c"), (1, "d"), (1, "e"), (2, "x"), (2, "y"), (2, "z")]
            .map(|(lane, job)| lanes.push(CallerId::Client(lane), job));
        assert_eq!(refused, [None, None, None, None, Some("e"), Some("d"), Some("c"), Some("z")]);
        let order: Vec<_> = std::iter::from_fn(|| lanes.pop()).collect();
        assert_eq!((order, lanes.len()), (vec![("a", 1), ("x", 1), ("b", 0), ("y", 0)], 0));
    }
}
