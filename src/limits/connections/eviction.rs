//! Which connections are closed to make room.

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::time::Duration;

/// How long a connection counts as new. It has had no time to show a credential yet.
const NEW: Duration = Duration::from_secs(1);

pub struct Candidate {
    pub id: u64,
    pub address: IpAddr,
    pub is_authenticated: bool,
    /// Whether closing it would lose work that is worth finishing.
    pub is_working: bool,
    /// Whether it is too early to close it. It still counts as what its address holds.
    pub is_spared: bool,
    pub age: Duration,
    pub unused_for: Duration,
    /// How much it has of what is short: its memory, or 1 for its place.
    pub weight: usize,
}

/// The groups of connections, in the order in which they go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Group {
    Unauthenticated,
    Authenticated,
    /// While there are only a few, new connections go last. Otherwise nobody could join a server that is full.
    Newcomer,
}

/// Chooses connections that weigh `wanted` together, as far as any may be closed.
///
/// Unauthenticated connections go first. Within a group, the address that holds most loses. Of its connections, the one
/// that has been unused longest goes first, and those at work go last, the youngest request first.
pub fn choose(mut candidates: Vec<Candidate>, wanted: usize) -> Vec<u64> {
    let total: usize = candidates.iter().map(|candidate| candidate.weight).sum();
    let unauthenticated = candidates.iter().filter(|candidate| !candidate.is_authenticated);
    let is_flooded = unauthenticated.map(|candidate| candidate.weight).sum::<usize>() > total / 8;
    if is_flooded {
        candidates.retain(|candidate| !candidate.is_authenticated);
    }
    let group_of = |candidate: &Candidate| match (candidate.is_authenticated, candidate.age < NEW && !is_flooded) {
        (true, _) => Group::Authenticated,
        (false, true) => Group::Newcomer,
        (false, false) => Group::Unauthenticated,
    };

    // Those that an address keeps longest come first. Each is ranked by what its address holds when its turn comes.
    candidates.sort_by_key(|candidate| {
        let unused_for = candidate.unused_for;
        if candidate.is_working { (0, Duration::MAX - unused_for) } else { (1, unused_for) }
    });
    let mut held: HashMap<(Group, IpAddr), usize> = HashMap::new();
    let mut ranked = Vec::with_capacity(candidates.len());
    for candidate in &candidates {
        let group = group_of(candidate);
        let held = held.entry((group, candidate.address)).or_default();
        *held += candidate.weight;
        if !candidate.is_spared {
            ranked.push((group, Reverse(*held), Reverse(candidate.unused_for), candidate.id, candidate.weight));
        }
    }
    ranked.sort_unstable();

    let mut chosen = Vec::new();
    let mut freed = 0;
    for (.., id, weight) in ranked {
        if freed >= wanted {
            break;
        }
        chosen.push(id);
        freed += weight;
    }
    chosen
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An idle connection with no credential. Its id is also the seconds for which it has been unused.
    fn idle(id: u64, address: u8, weight: usize) -> Candidate {
        let (address, age) = (IpAddr::from([127, 0, 0, address]), Duration::from_secs(id));
        Candidate {
            id,
            address,
            is_authenticated: false,
            is_working: false,
            is_spared: false,
            age,
            unused_for: age,
            weight,
        }
    }

    fn authenticated(id: u64, address: u8, weight: usize) -> Candidate {
        Candidate { is_authenticated: true, ..idle(id, address, weight) }
    }

    #[test]
    fn the_address_that_holds_most_loses_its_oldest_until_another_holds_more() {
        let candidates = vec![idle(9, 1, 25), idle(1, 2, 10), idle(2, 2, 10), idle(3, 2, 10), idle(4, 2, 10)];
        assert_eq!(choose(candidates, 21), [4, 3, 9]);
    }

    #[test]
    fn in_a_flood_no_authenticated_connection_goes() {
        let too_new = Candidate { is_spared: true, ..idle(0, 2, 10) };
        assert_eq!(choose(vec![authenticated(9, 1, 50), idle(1, 2, 10), too_new], 70), [1]);
    }

    #[test]
    fn a_newcomer_can_join_a_server_that_is_full_of_authenticated_connections() {
        let at_work = |id| Candidate { is_working: true, ..authenticated(id, 1, 20) };
        let candidates = vec![idle(0, 1, 1), at_work(8), at_work(7), authenticated(2, 1, 20), idle(5, 1, 1)];
        assert_eq!(choose(candidates, 62), [5, 2, 7, 8, 0]);
    }
}
