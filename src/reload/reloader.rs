//! Reads the files at the start, and again whenever their content changes.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

use super::history::History;
use super::watch::Watch;
use super::{FileHealth, Health, Identity, Live, Loaded};
use crate::base::files::Sources;
use crate::base::finding::{Findings, Severity};
use crate::base::time::Time;
use crate::base::{clock, log};
use crate::settings::Settings;
use crate::snapshot::{Keyring, review};
use crate::tokens::policy::Policy;

/// Lets a burst of events from one save end before the file is read.
const SETTLE: Duration = Duration::from_millis(15);
/// How often scheduled changes and warnings are looked for, to be logged.
const TICK: Duration = Duration::from_secs(1);

/// A file, or files that load together.
struct Part {
    health: FileHealth,
    sources: Sources,
    /// Of the content that is in service.
    warnings: Findings,
}

impl Part {
    fn new(name: &'static str) -> Self {
        Self {
            health: FileHealth { name, ..FileHealth::default() },
            sources: Sources::default(),
            warnings: Findings::default(),
        }
    }

    fn load<T>(
        &mut self,
        read: impl FnOnce(&mut Sources) -> Result<(T, Findings), Findings>,
    ) -> Result<Arc<T>, Findings> {
        self.sources = Sources::default();
        // A bug that one file sets off must not end all later reloads.
        let outcome = catch_unwind(AssertUnwindSafe(|| read(&mut self.sources)));
        let (value, warnings) =
            outcome.map_err(|_| Findings::refusal(format!("reading the {} hit a bug", self.health.name)))??;
        self.warnings = warnings;
        Ok(Arc::new(value))
    }

    /// `None` if nothing changed, or if the new content is refused.
    fn reload<T>(&mut self, read: impl FnOnce(&mut Sources) -> Result<(T, Findings), Findings>) -> Option<Arc<T>> {
        if !self.sources.have_changed() {
            return None;
        }
        let outcome = self.load(read);
        let FileHealth { name, reloads, refusals, error } = &mut self.health;
        *error = outcome.as_ref().err().map(ToString::to_string);
        *(if error.is_none() { reloads } else { refusals }) += 1;
        match error {
            None => tracing::info!(file = *name, "reloaded"),
            Some(error) => {
                tracing::error!(file = *name, "reload refused, and the last good content stays in service: {error}")
            }
        }
        outcome.ok()
    }
}

fn read_tls(settings: &Settings, sources: &mut Sources) -> Result<(Option<Arc<Identity>>, Findings), Findings> {
    let identity = settings.site.tls.as_ref().map(|files| Identity::load(files, sources)).transpose()?;
    Ok((identity.map(Arc::new), Findings::default()))
}

pub struct Reloader {
    pub live: Arc<Live>,
    of_settings: Findings,
    keystore: Part,
    policy: Part,
    tls: Part,
    /// The warnings that the log already has.
    logged: Findings,
    history: History,
}

impl Reloader {
    /// Reads every file. The findings may yet stop the start; an `Err` has all that refuses the files.
    pub fn open(settings: Settings, of_settings: Findings) -> Result<(Self, Findings), Findings> {
        let [mut keystore, mut policy, mut tls] = ["keystore", "policy", "certificate"].map(Part::new);
        let loaded = match (
            keystore.load(|sources| Keyring::load(&settings, sources)),
            policy.load(|sources| Policy::load(&settings, None, sources)),
            tls.load(|sources| read_tls(&settings, sources)),
        ) {
            (Ok(keyring), Ok(policy), Ok(tls)) => Loaded { keyring, policy, tls: Arc::unwrap_or_clone(tls) },
            (keyring, policy, tls) => {
                let mut faults = of_settings;
                faults.extend([keyring.err(), policy.err(), tls.err()].into_iter().flatten().flatten());
                return Err(faults);
            }
        };
        let now = clock::now();
        let novelties = review::novelties(None, &loaded.keyring, &settings, now);
        let live = Live::new(settings, loaded.clone(), now).map(Arc::new);
        let live = live.map_err(|error| Findings::refusal(format!("cannot start threads: {error}")))?;
        let mut reloader =
            Self { live, of_settings, keystore, policy, tls, logged: Findings::default(), history: History::default() };
        reloader.logged = reloader.findings(&loaded, now);
        let mut findings = reloader.logged.clone();
        findings.extend(novelties);
        Ok((reloader, findings))
    }

    fn findings(&self, loaded: &Loaded, now: Time) -> Findings {
        let mut findings = self.of_settings.clone();
        findings.extend(self.parts().flat_map(|part| part.warnings.clone()));
        findings.extend(loaded.review(&self.live.settings, now));
        findings.extend(self.live.workers.review(&loaded.keyring, now));
        if log::is_backed_up() {
            findings.add(
                Severity::FailsCheck,
                "log",
                "nobody reads the log, so issuing answers 503 until its reader goes on",
            );
        }
        if log::lost_lines() > 0 {
            findings.warn("log lines were lost, perhaps audit lines too: standard error could not be written");
        }
        findings.extend(self.history.warnings(now).new_since(&findings));
        findings
    }

    /// Follows the files from a thread of its own. Sending to the result makes it look at once.
    pub fn spawn(mut self) -> std::io::Result<SyncSender<()>> {
        let (wake, woken) = sync_channel(1);
        let mut watch = Watch::default();
        watch.follow(self.files(), &wake);
        self.report();
        let waker = wake.clone();
        std::thread::Builder::new().name("reload".into()).spawn(move || self.run(watch, &waker, &woken))?;
        Ok(wake)
    }

    fn files(&self) -> impl Iterator<Item = &std::path::Path> {
        self.parts().flat_map(|part| part.sources.paths())
    }

    fn parts(&self) -> impl Iterator<Item = &Part> {
        [&self.keystore, &self.policy, &self.tls].into_iter()
    }

    fn run(mut self, mut watch: Watch, wake: &SyncSender<()>, woken: &Receiver<()>) {
        let poll = self.live.settings.reload_poll.to_duration();
        let mut next_poll = Instant::now();
        loop {
            let called = woken.recv_timeout(next_poll.saturating_duration_since(Instant::now()).min(TICK)).is_ok();
            if called {
                std::thread::sleep(SETTLE);
                let _ = woken.try_recv();
            }
            let looks = called || Instant::now() >= next_poll;
            if looks {
                next_poll = Instant::now() + poll;
                self.reload();
            }
            self.report();
            if looks {
                watch.follow(self.files(), wake);
            }
        }
    }

    fn reload(&mut self) {
        let settings = &self.live.settings;
        let before = self.live.current().0.loaded.clone();
        let keyring = self.keystore.reload(|sources| Keyring::load(settings, sources));
        let policy = self.policy.reload(|sources| Policy::load(settings, Some(&before.policy), sources));
        let tls = self.tls.reload(|sources| {
            let (identity, findings) = read_tls(settings, sources)?;
            // One that is not valid yet is taken, since nothing would bring it in later.
            match (&before.tls, &identity, clock::now()) {
                (Some(old), Some(new), now) if old.is_valid(now) && new.not_after < now => Err(new.review(now)),
                _ => Ok((identity, findings)),
            }
        });
        if let Some(keyring) = &keyring {
            let now = clock::now();
            self.history.note_edit(&before.keyring, keyring, settings, now);
            // Each edit is warned of, also if the last one had the same risk.
            self.logged = self.logged.new_since(&self.history.warnings(now));
        }
        if keyring.is_some() || policy.is_some() || tls.is_some() {
            self.live.replace(Loaded {
                keyring: keyring.unwrap_or(before.keyring),
                policy: policy.unwrap_or(before.policy),
                tls: tls.map_or(before.tls, Arc::unwrap_or_clone),
            });
        }
    }

    /// Logs what differs from the last time, so an unchanged service is silent.
    fn report(&mut self) {
        let (state, now) = self.live.current();
        self.history.log_changes(&state.loaded.keyring, now);
        let findings = self.findings(&state.loaded, now);
        log_findings(&findings.new_since(&self.logged));
        let in_use = self.parts().filter(|part| part.sources.paths().next().is_some());
        let files = in_use.map(|part| part.health.clone()).collect();
        self.live.health.store(Arc::new(Health { files, findings: findings.clone() }));
        self.logged = findings;
    }
}

pub fn log_findings(findings: &Findings) {
    for finding in findings.iter() {
        match finding.severity {
            Severity::Warning | Severity::FailsCheck => tracing::warn!("{}", finding.text),
            Severity::StopsStart | Severity::Refuses => tracing::error!("{}", finding.text),
        }
    }
}
