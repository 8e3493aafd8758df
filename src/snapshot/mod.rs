//! What is served, as a function of the keystore, the settings and the time.

mod keyring;
pub mod listing;
#[cfg(test)]
mod properties;
mod publish;
pub mod review;
pub mod risks;

use std::ops::Range;

pub use self::keyring::{Job, Keyring, Member};
pub use self::publish::Rendered;
use crate::base::files::Sources;
use crate::base::finding::Findings;
use crate::base::time::Time;
use crate::jose::alg::{Named, Use};
use crate::keystore::Keystore;
use crate::settings::Settings;
use crate::settings::routes::Document;

impl Keyring {
    /// Reads the keystore. The findings are those that hold at any time; `review::at` has the rest.
    pub fn load(settings: &Settings, sources: &mut Sources) -> Result<(Self, Findings), Findings> {
        let (keystore, mut findings) = Keystore::load(settings, sources)?;
        let keyring = Self::new(&keystore, &settings.keys);
        findings.extend(review::roles(&keystore, &keyring, settings));
        findings.accept(keyring)
    }
}

/// Immutable, and right for every moment in `holds`.
pub struct Snapshot {
    all_keys: Rendered,
    signing_keys: Rendered,
    discovery: Rendered,
    /// From the last scheduled moment to the next.
    pub holds: Range<Time>,
}

impl Snapshot {
    pub fn new(keyring: &Keyring, settings: &Settings, has_clients: bool, now: Time) -> Self {
        let published = keyring.published(now);
        let signing = || published.iter().filter(|member| member.purpose == Use::Sig);
        let mut algorithms = Vec::new();
        for name in signing().filter_map(|member| member.sig_alg.map(Named::name)) {
            if !algorithms.contains(&name) {
                algorithms.push(name);
            }
        }
        let since = keyring.moments().filter(|moment| *moment <= now).max().unwrap_or(Time::from_epoch(i64::MIN));
        let until = keyring.next_change(now).unwrap_or(Time::from_epoch(i64::MAX));
        Self {
            all_keys: publish::key_set(&settings.site, published.iter().filter_map(|member| member.jwk.as_deref())),
            signing_keys: publish::key_set(&settings.site, signing().filter_map(|member| member.jwk.as_deref())),
            discovery: publish::discovery(&settings.site, &algorithms, has_clients),
            holds: since..until,
        }
    }

    pub fn document(&self, document: Document) -> &Rendered {
        match document {
            Document::AllKeys => &self.all_keys,
            Document::SigningKeys => &self.signing_keys,
            Document::Discovery => &self.discovery,
        }
    }
}
