//! Bytes to keys, and back.
//!
//! `repair` and `spelling` hold all tolerance for how people save and type. `document` is the file with every member
//! as written, `entry` proves one key of it, and `Keystore` is the strict result.

pub mod disk;
pub mod document;
pub mod entry;
pub mod foreign;
mod hygiene;
mod key;
mod material;
pub mod pem;
mod repair;
pub mod sealing;
mod spelling;
mod uri;

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use self::document::Document;
use self::entry::{Entry, Unread};
pub use self::key::{Identity, Key, Ops, Schedule};
pub use self::spelling::curve;
pub use self::uri::Uri;
use crate::base::files::{ReadError, Sources};
use crate::base::finding::{Findings, Severity};
use crate::base::text::Quoted;
use crate::settings::Settings;

#[derive(Default)]
pub struct Keystore {
    /// In file order, without those that are revoked.
    pub keys: Vec<Arc<Key>>,
    /// Keys of a type or curve that jwksd does not know.
    pub unknown: Vec<Unread>,
    /// One for each entry of the file, loaded or not.
    pub identities: Vec<Identity>,
}

/// How findings about the keystore begin.
pub fn place(path: &Path) -> String {
    format!("keystore {}", path.display())
}

/// Why the keystore could not be read, with the way out.
pub fn unreadable(path: &Path, error: &ReadError) -> String {
    let hint = match error {
        ReadError::Missing => {
            "; create it with `jwksd keys init` (or `jwksd dev`, to try things out), or set IAM_KEY_STORE_LOCATION"
        }
        _ => "",
    };
    format!("{} {error}{hint}", place(path))
}

impl Keystore {
    /// Gives whatever keys could be read, so that the caller can look for further faults before it refuses the file.
    pub fn load(settings: &Settings, sources: &mut Sources) -> Result<(Self, Findings), Findings> {
        let path = &settings.keystore;
        let bytes = sources.read(path).map_err(|error| Findings::refusal(unreadable(path, &error)))?;
        let mut findings = Findings::default();
        let opened = sealing::open(&bytes, &settings.passphrases, &mut findings);
        let (document, seal) = opened.map_err(|reason| Findings::refusal(format!("{} {reason}", place(path))))?;
        let (keystore, of_keys) = Self::read(&document, &settings.keys.revoked);
        findings.extend(of_keys);
        hygiene::inspect(path, seal.is_some(), &mut findings);
        Ok((keystore, findings.within(&place(path))))
    }

    pub fn read(document: &Document, revoked: &[String]) -> (Self, Findings) {
        let (mut keystore, mut findings) = (Self::default(), Findings::default());
        let mut by_kid: HashMap<String, Arc<Key>> = HashMap::new();
        for (index, record) in document.keys.iter().enumerate() {
            let entry = entry::read(record, index, &mut findings);
            keystore.identities.push(match &entry {
                Entry::Key(key) => key.identity(),
                Entry::Unknown(key) | Entry::Broken(key, _) => {
                    Identity { kid: key.kid.clone(), thumbprint: key.thumbprint.clone() }
                }
            });
            match entry {
                Entry::Key(key) if revoked.contains(&key.thumbprint) => findings.add(
                    Severity::Warning,
                    format!("revoked {}", key.kid),
                    format!("{key} is in IAM_REVOKED_KEYS and is not loaded; take it out with `jwksd keys revoke`"),
                ),
                Entry::Key(key) => match by_kid.get(&key.kid) {
                    Some(first) => report_repeat(first, &key, &mut findings),
                    None => {
                        let key = Arc::new(*key);
                        by_kid.insert(key.kid.clone(), key.clone());
                        keystore.keys.push(key);
                    }
                },
                Entry::Unknown(key) => {
                    let text = format!("{key} has a type or curve that jwksd does not know, and is skipped");
                    findings.add(Severity::Warning, format!("unknown {:?}", key.kid), text);
                    keystore.unknown.push(key);
                }
                Entry::Broken(key, reasons) => {
                    for reason in reasons {
                        findings.add(Severity::Refuses, format!("{:?} {reason}", key.kid), format!("{key}: {reason}"));
                    }
                }
            }
        }
        if document.keys.len() == keystore.unknown.len() {
            findings.refuse("it has no keys that jwksd can use; add one with `jwksd keys add --alg RS256`");
        }
        keystore.report_ties(&mut findings);
        (keystore, findings)
    }

    fn report_ties(&self, findings: &mut Findings) {
        let (mut starts, mut spellings, mut materials) = (HashMap::new(), HashMap::new(), HashMap::new());
        for key in &self.keys {
            if let Some(other) = starts.insert((&key.series, key.schedule.active_from), key) {
                let text = format!(
                    "{other} and {key} are both in series {} with the same active_from; give the newer one a later time",
                    Quoted(&key.series)
                );
                findings.add(Severity::Refuses, format!("tie {} {}", other.kid, key.kid), text);
            }
            if let Some(other) =
                spellings.insert(key.series.to_lowercase(), key).filter(|other| other.series != key.series)
            {
                let text =
                    format!("the series of {other} and {key} differ only in letter case, so they are two series");
                findings.add(Severity::Warning, format!("case {} {}", other.kid, key.kid), text);
            }
            if let Some(other) = materials.insert(&key.thumbprint, key) {
                let harm = if other.says == key.says {
                    "replacing one by the other changes nothing"
                } else {
                    "one key should have one role"
                };
                let text = format!("{other} and {key} are the same key under two ids; {harm}");
                findings.add(Severity::Warning, format!("twins {} {}", other.kid, key.kid), text);
            }
        }
    }
}

fn report_repeat(first: &Key, second: &Key, findings: &mut Findings) {
    let (severity, topic, text) = if first.thumbprint != second.thumbprint {
        (Severity::Refuses, "clash", "are different keys under one kid; give one of them a new kid")
    } else if !first.same_as(second) {
        (Severity::Refuses, "clash", "are one key with different members; keep the one that is meant")
    } else {
        (Severity::Warning, "repeat", "are the same key pasted twice; it counts once")
    };
    findings.add(severity, format!("{topic} {}", first.kid), format!("{first} and {second} {text}"));
}
