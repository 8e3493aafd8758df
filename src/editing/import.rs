//! `keys import`.

use super::{Draft, Edit, EditError};
use crate::base::finding::Findings;
use crate::base::text::{self, Quoted};
use crate::jose::alg::{KeyAlg, Named, Use};
use crate::keystore::document::{Document, Record};
use crate::keystore::entry::{self, Entry};
use crate::keystore::{Key, pem};

/// What the command line says about the imported keys.
pub struct Labels {
    pub kid: Option<String>,
    pub purpose: Option<Use>,
    pub alg: Option<KeyAlg>,
}

impl Draft<'_> {
    /// `content` is PEM, a JWK or a key set, from the file called `source`.
    pub fn import(&mut self, source: &str, content: &[u8], labels: &Labels) -> Edit {
        let fail = |reason: String| EditError(format!("{source} {reason}"));
        let pem = text::decode(content)
            .ok()
            .filter(|text| text.lines().any(|line| line.trim_start().starts_with("-----BEGIN ")));
        let records = match pem {
            Some(text) => pem::records(&text).map_err(fail)?,
            None => Document::parse(content).map_err(|error| fail(error.to_string()))?.keys,
        };
        match records.len() {
            0 => return Err(fail("holds no key".into())),
            count @ 2.. if labels.kid.is_some() => {
                return Err(fail(format!("holds {count} keys, and --kid names one; leave it out")));
            }
            _ => {}
        }
        let mut kids = Vec::new();
        for (index, mut record) in records.into_iter().enumerate() {
            let key = label(&mut record, index, labels).map_err(|reason| EditError(format!("{source}: {reason}")))?;
            if self.settings.keys.revoked.contains(&key.thumbprint) {
                return Err(EditError(format!("{source}: {key} is in IAM_REVOKED_KEYS")));
            }
            let is_same = |known: &Key| {
                (&known.thumbprint, known.is_ours(), known.says) == (&key.thumbprint, key.is_ours(), key.says)
            };
            if self.view.keyring.member(&key.kid).is_some_and(|known| is_same(&known.key)) {
                self.story.push(format!("{} is in the keystore already.", Quoted(&key.kid)));
                continue;
            }
            self.claim_name(&key.kid)?;
            record.set("kid", &key.kid);
            record.set("added", &self.now.to_string());
            self.document.keys.push(record);
            kids.push(key.kid);
        }
        if !kids.is_empty() {
            self.reread();
        }
        kids.iter().for_each(|kid| self.tell_arrival("Imported", kid));
        Ok(())
    }
}

fn label(record: &mut Record, index: usize, labels: &Labels) -> Result<Key, String> {
    labels.kid.iter().for_each(|kid| record.set("kid", kid));
    labels.alg.iter().for_each(|alg| record.set("alg", alg.name()));
    let key = prove(record, index)?;
    match (key.says, labels.purpose) {
        (Some(own), Some(given)) if own != given => {
            Err(format!("{key} says that its use is {own}, and --use says {given}"))
        }
        (None, None) if !key.is_ours() => Err(format!(
            "{key} is public and does not say what it is for. Give --use enc to encrypt tokens to its owner, or --use sig \
             to let its owner sign as this issuer"
        )),
        (_, Some(given)) => {
            record.set("use", given.name());
            prove(record, index)
        }
        (_, None) => Ok(key),
    }
}

fn prove(record: &Record, index: usize) -> Result<Key, String> {
    match entry::read(record, index, &mut Findings::default()) {
        Entry::Key(key) => Ok(*key),
        Entry::Unknown(key) => Err(format!("{key} has a type or curve that jwksd does not know")),
        Entry::Broken(key, reasons) => Err(format!("{key}: {}", reasons.join("; "))),
    }
}
