//! Key sets of other issuers. A key that cannot be used is passed over, and only what verifying needs is kept.

use std::sync::Arc;

use super::Key;
use super::document::{Document, FormatError};
use super::entry::{self, Entry};
use crate::base::finding::Findings;

/// The usable keys, and a warning for each of the others. A shared secret that anyone can fetch is no secret, so only
/// a local file may hold one.
pub fn read(bytes: &[u8], is_local: bool) -> Result<(Vec<Arc<Key>>, Findings), FormatError> {
    let (mut keys, mut warnings) = (Vec::new(), Findings::default());
    for (index, mut record) in Document::parse_skipping_junk(bytes)?.keys.into_iter().enumerate() {
        for name in [
            "d",
            "p",
            "q",
            "dp",
            "dq",
            "qi",
            "oth",
            "priv",
            "pkcs11",
            "x5c",
            "series",
            "active_from",
            "retire_at",
            "added",
        ] {
            record.remove(name);
        }
        match entry::read(&record, index, &mut Findings::default()) {
            Entry::Key(key) if key.kind().is_symmetric() && !is_local => {
                warnings.warn(format!("{key} is skipped: it is a secret"))
            }
            Entry::Key(key) => {
                if key.kind().is_weak() {
                    warnings.warn(format!("{key} is {}, below 2048 bits; ask its owner to replace it", key.kind()));
                }
                keys.push(Arc::from(key));
            }
            Entry::Unknown(key) => warnings.warn(format!("{key} is skipped: jwksd does not know its type or curve")),
            Entry::Broken(key, reasons) => warnings.warn(format!("{key} is skipped: {}", reasons.join("; "))),
        }
    }
    Ok((keys, warnings))
}
