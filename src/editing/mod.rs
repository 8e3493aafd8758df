//! Edits of a keystore: a `Draft` is changed in memory, judged against what it started as, and only then saved.

mod create;
pub mod file;
mod import;
#[cfg(test)]
mod model;
mod revoke;
mod rotate;
mod series;

use std::sync::Arc;

pub use self::create::Recipe;
pub use self::import::Labels;
use crate::base::finding::{Findings, Severity};
use crate::base::time::Time;
use crate::hardware::Module;
use crate::keystore::document::{Document, Record};
use crate::keystore::{Identity, Keystore};
use crate::settings::Settings;
use crate::snapshot::{Keyring, review, risks};

pub const COMMENTS: &str =
    "the keystore has comments, which an edit would lose; move them into a member such as \"note\"";

/// Says what is wrong and the way out.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct EditError(String);

impl From<crate::jose::CryptoError> for EditError {
    fn from(error: crate::jose::CryptoError) -> Self {
        Self(format!("nothing was changed: {error}"))
    }
}

type Edit<T = ()> = Result<T, EditError>;

/// A document as the server would see it.
struct View {
    identities: Vec<Identity>,
    keyring: Keyring,
    findings: Findings,
}

impl View {
    fn of(document: &Document, settings: &Settings, now: Time) -> Arc<Self> {
        let (keystore, mut findings) = Keystore::read(document, &settings.keys.revoked);
        let keyring = Keyring::new(&keystore, &settings.keys);
        findings.extend(review::roles(&keystore, &keyring, settings));
        findings.extend(review::at(&keyring, settings, now));
        Arc::new(Self { identities: keystore.identities, keyring, findings })
    }
}

pub struct Draft<'a> {
    settings: &'a Settings,
    now: Time,
    document: Document,
    before: Arc<View>,
    view: Arc<View>,
    /// What will happen when, in plain words.
    story: Vec<String>,
    warnings: Findings,
    /// Taking a key out must always work, whatever else is wrong.
    is_emergency: bool,
    module: Option<&'static Module>,
    /// A key that would be generated in the module is made in memory instead, to be thrown away.
    is_rehearsal: bool,
}

pub struct Edited {
    /// `None` if there is nothing to save.
    pub document: Option<Document>,
    pub story: Vec<String>,
    pub warnings: Findings,
    pub next_change: Option<Time>,
}

impl<'a> Draft<'a> {
    pub fn new(document: Document, settings: &'a Settings, now: Time) -> Self {
        let view = View::of(&document, settings, now);
        let (story, warnings) = Default::default();
        Self {
            settings,
            now,
            document,
            before: view.clone(),
            view,
            story,
            warnings,
            is_emergency: false,
            module: None,
            is_rehearsal: false,
        }
    }

    /// Drafts that share a module share its one try of the PIN.
    pub fn with_module(self, module: &'static Module, is_rehearsal: bool) -> Self {
        Self { module: Some(module), is_rehearsal, ..self }
    }

    fn reread(&mut self) {
        self.view = View::of(&self.document, self.settings, self.now);
    }

    /// Every entry under this `kid`: a key may have been pasted twice.
    fn records_of(&mut self, kid: &str) -> impl Iterator<Item = &mut Record> {
        let entries = self.document.keys.iter_mut().zip(&self.view.identities);
        entries.filter(move |(_, identity)| identity.kid.as_deref() == Some(kid)).map(|(record, _)| record)
    }

    /// Refuses the edit for the faults that it introduces, and for no others.
    pub fn finish(self) -> Result<Edited, Findings> {
        let (before, after, now) = (&self.before, &self.view, self.now);
        let changed = !Arc::ptr_eq(before, after);
        let introduced = after.findings.new_since(&before.findings);
        if introduced.reach(Severity::FailsCheck) && !self.is_emergency {
            return Err(introduced.within("nothing was changed, because then"));
        }
        let mut warnings = self.warnings;
        if changed && self.document.had_comments {
            if !self.is_emergency {
                return Err(Findings::refusal(COMMENTS));
            }
            warnings.warn("the keystore's comments are lost");
        }
        warnings.extend(after.findings.iter().filter(|old| old.severity > Severity::Warning).cloned());
        warnings.extend(introduced.new_since(&warnings));
        if after.findings.reach(Severity::Refuses) {
            let text =
                "NOT IN EFFECT: a running server refuses this file, and keeps its old keys until the file is mended";
            warnings.add(Severity::Refuses, "refused", text);
        }
        if let Some(signer) = after
            .keyring
            .signer
            .as_ref()
            .filter(|signer| before.keyring.signer.as_ref().is_some_and(|old| old != *signer))
        {
            warnings.warn(format!("series {} is the default signer from now on", crate::base::text::Quoted(signer)));
        }
        if !self.is_emergency && !before.keyring.members.is_empty() {
            let risky = risks::in_edit(&before.keyring, &after.keyring, |_| None, &self.settings.timing, now);
            warnings.extend(risky.new_since(&warnings));
            warnings.extend(review::novelties(Some(&before.keyring), &after.keyring, self.settings, now));
        }
        let next_change = after.keyring.next_change(now);
        Ok(Edited { document: changed.then_some(self.document), story: self.story, warnings, next_change })
    }
}
