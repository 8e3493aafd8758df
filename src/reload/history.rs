//! What this process has seen the keystore do. It feeds the log and the warnings, and never what is served.

use std::collections::{BTreeMap, HashMap};

use crate::base::finding::Findings;
use crate::base::log;
use crate::base::time::Time;
use crate::keystore::Key;
use crate::rotation::schedule::State;
use crate::settings::Settings;
use crate::snapshot::{Keyring, review, risks};

#[derive(Default)]
pub struct History {
    /// The thumbprint and state of each `kid`, as the log last had them.
    logged: BTreeMap<String, (String, State)>,
    /// By `kid`, for keys that came after the start.
    first_seen: HashMap<String, Time>,
    /// The risks of the last edit, and when they stop mattering.
    last_edit: Option<(Findings, Time)>,
}

impl History {
    pub fn note_edit(&mut self, before: &Keyring, after: &Keyring, settings: &Settings, now: Time) {
        let first_seen = |key: &Key| self.first_seen.get(&key.kid).copied();
        let mut findings = risks::in_edit(before, after, first_seen, &settings.timing, now);
        findings.extend(review::novelties(Some(before), after, settings, now));
        self.last_edit = Some((findings, now + settings.timing.lead));

        self.first_seen.retain(|kid, _| after.member(kid).is_some());
        for key in after.members.iter().map(|member| &member.key) {
            if before.member(&key.kid).is_none_or(|old| old.key.thumbprint != key.thumbprint) {
                self.first_seen.insert(key.kid.clone(), now);
            }
        }
    }

    pub fn warnings(&self, now: Time) -> Findings {
        self.last_edit.iter().find(|(_, until)| now <= *until).map(|(findings, _)| findings.clone()).unwrap_or_default()
    }

    /// One audit line for each key that has come, gone or changed its state.
    pub fn log_changes(&mut self, keyring: &Keyring, now: Time) {
        let mut present = BTreeMap::new();
        for member in &keyring.members {
            let (key, state) = (&member.key, keyring.state(member, now));
            let entry = (key.thumbprint.clone(), state);
            if self.logged.remove(&key.kid).as_ref() != Some(&entry) {
                let (kid, series, alg) = (&key.kid, &key.series, member.alg_name());
                tracing::info!(target: log::AUDIT, message = "key", kid, series, alg, state = state.name());
            }
            present.insert(key.kid.clone(), entry);
        }
        for kid in std::mem::replace(&mut self.logged, present).into_keys() {
            tracing::info!(target: log::AUDIT, message = "key", kid, state = "removed");
        }
    }
}
