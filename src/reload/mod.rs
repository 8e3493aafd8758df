//! The state in service, and how it follows the files and the clock.

mod history;
mod reloader;
mod tls;
mod watch;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use arc_swap::{ArcSwap, Guard};

pub use self::reloader::{Reloader, log_findings};
pub use self::tls::Identity;
use crate::base::clock;
use crate::base::finding::Findings;
use crate::base::time::Time;
use crate::settings::Settings;
use crate::snapshot::{Keyring, Snapshot, review};
use crate::tokens::policy::Policy;
use crate::tokens::workers::Workers;

/// The last good content of each file.
#[derive(Clone)]
pub struct Loaded {
    pub keyring: Arc<Keyring>,
    pub policy: Arc<Policy>,
    pub tls: Option<Arc<Identity>>,
}

impl Loaded {
    /// What is wrong at `now`, beyond what reading the files found.
    pub fn review(&self, settings: &Settings, now: Time) -> Findings {
        let mut findings = review::at(&self.keyring, settings, now);
        findings.extend(self.policy.review(&self.keyring));
        findings.extend(self.tls.iter().flat_map(|identity| identity.review(now)));
        findings
    }
}

/// Everything that a request needs, swapped whole.
pub struct State {
    pub loaded: Loaded,
    pub snapshot: Snapshot,
}

impl State {
    fn new(loaded: Loaded, settings: &Settings, now: Time) -> Self {
        Self { snapshot: Snapshot::new(&loaded.keyring, settings, loaded.policy.has_clients(), now), loaded }
    }
}

/// How reloading has gone, and what is worth an operator's look.
#[derive(Default)]
pub struct Health {
    pub files: Vec<FileHealth>,
    pub findings: Findings,
}

#[derive(Clone, Default)]
pub struct FileHealth {
    pub name: &'static str,
    pub reloads: u64,
    pub refusals: u64,
    /// Why the content on disk is not the one in service.
    pub error: Option<String>,
}

impl Health {
    pub fn reload_error(&self) -> Option<String> {
        self.files.iter().filter_map(|file| file.error.clone()).reduce(|all, next| all + " | " + &next)
    }
}

pub struct Live {
    pub settings: Settings,
    pub workers: Workers,
    state: ArcSwap<State>,
    /// Held while a state is rendered and stored, so that an older one never replaces a newer. Reading and proving
    /// keys, which can be slow, happen before it is taken.
    swapping: Mutex<()>,
    health: ArcSwap<Health>,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Live {
    fn new(settings: Settings, loaded: Loaded, now: Time) -> std::io::Result<Self> {
        let (state, workers) = (ArcSwap::from_pointee(State::new(loaded, &settings, now)), Workers::start(&settings)?);
        Ok(Self { settings, workers, state, swapping: Mutex::new(()), health: ArcSwap::default() })
    }

    /// Tries the hardware keys that have yet to show that they can sign.
    pub async fn probe(&self) {
        let (keyring, now) = (self.current().0.loaded.keyring.clone(), clock::now());
        self.workers.probe(&keyring, now).await;
    }

    /// The state for this very second. Asking the clock on each request, and not trusting a timer, keeps the schedule
    /// exact through a clock step, a suspend or a stalled reload.
    pub fn current(&self) -> (Guard<Arc<State>>, Time) {
        self.current_by(clock::now)
    }

    fn current_by(&self, clock: impl Fn() -> Time) -> (Guard<Arc<State>>, Time) {
        let (state, now) = (self.state.load(), clock());
        if state.snapshot.holds.contains(&now) {
            return (state, now);
        }
        let _swapping = lock(&self.swapping);
        let (state, now) = (self.state.load(), clock());
        if !state.snapshot.holds.contains(&now) {
            self.state.store(Arc::new(State::new(state.loaded.clone(), &self.settings, now)));
        }
        (self.state.load(), now)
    }

    pub fn health(&self) -> Arc<Health> {
        self.health.load_full()
    }

    fn replace(&self, loaded: Loaded) {
        let _swapping = lock(&self.swapping);
        self.state.store(Arc::new(State::new(loaded, &self.settings, clock::now())));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::jose::alg::Kind;
    use crate::jose::generate::LooseKey;
    use crate::keystore::Keystore;
    use crate::keystore::document::{Document, Record};
    use crate::settings::routes::Document::AllKeys;

    #[test]
    fn the_key_set_follows_the_clock_through_steps_in_both_directions() {
        let mut document = Document::default();
        for (kid, member, time) in [("old", "retire_at", "1800000200"), ("new", "active_from", "1800000100")] {
            let mut record = Record::of(kid, &LooseKey::generate(Kind::Ed25519).unwrap());
            record.set("series", "rsa1");
            record.set(member, time);
            document.keys.push(record);
        }
        let settings = Settings::for_test(&[]);
        let keyring = Arc::new(Keyring::new(&Keystore::read(&document, &[]).0, &settings.keys));
        let live =
            Live::new(settings, Loaded { keyring, policy: Arc::default(), tls: None }, Time::from_epoch(1_800_000_000))
                .unwrap();
        for (offset, expected) in
            [(99, "old new"), (9000, "new"), (199, "new old"), (0, "old new"), (100, "new old"), (200, "new")]
        {
            let (state, _) = live.current_by(|| Time::from_epoch(1_800_000_000 + offset));
            let set: serde_json::Value = serde_json::from_slice(&state.snapshot.document(AllKeys).body).unwrap();
            let kids: Vec<_> = set["keys"].as_array().unwrap().iter().map(|key| key["kid"].as_str().unwrap()).collect();
            assert_eq!(kids.join(" "), expected, "at {offset}");
        }
    }
}
