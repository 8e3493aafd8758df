//! Reads one entry of a key set, and reports all that is wrong with it.

use std::fmt;

use super::document::Record;
use super::key::{Key, Ops, Schedule};
use super::{Uri, material, spelling};
use crate::base::finding::{Findings, Severity};
use crate::base::text::{Quoted, near_miss};
use crate::base::time::Time;
use crate::jose::alg::{KeyAlg, Kind, Named, Use, refused_by_name};
use crate::jose::der;
use crate::jose::private::Material;

pub enum Entry {
    Key(Box<Key>),
    Unknown(Unread),
    Broken(Unread, Vec<String>),
}

/// What can be said of an entry that gave no key.
pub struct Unread {
    pub index: usize,
    pub kid: Option<String>,
    pub thumbprint: Option<String>,
    pub series: Option<String>,
    /// It has a private part and does not say that it is for encryption.
    pub might_sign: bool,
}

impl fmt::Display for Unread {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.kid {
            Some(kid) => write!(f, "key {} (kid {})", self.index + 1, Quoted(kid)),
            None => write!(f, "key {} (no kid)", self.index + 1),
        }
    }
}

#[derive(Default)]
struct Reasons(Vec<String>);

impl Reasons {
    fn keep<T: Default>(&mut self, read: Result<T, String>) -> T {
        read.map_err(|reason| self.0.push(reason)).unwrap_or_default()
    }
}

pub fn read(record: &Record, index: usize, findings: &mut Findings) -> Entry {
    let mut reasons = Reasons::default();
    let kid = reasons.keep(record.text("kid"));
    let series = reasons.keep(record.text("series"));
    let [active_from, retire_at, added] =
        ["active_from", "retire_at", "added"].map(|name| reasons.keep(time(record, name)));
    let (stated_use, alg, ops) =
        (reasons.keep(stated_use(record)), reasons.keep(alg(record)), reasons.keep(ops(record)));
    let unread = |kid: Option<String>, series: Option<String>| Unread {
        index,
        series: series.or_else(|| kid.clone()),
        kid,
        thumbprint: None,
        might_sign: ["d", "priv", "pkcs11"].iter().any(|name| record.has(name))
            && stated_use.or(alg.map(KeyAlg::purpose)) != Some(Use::Enc)
            && ops.is_none_or(|ops| ops.sign),
    };
    let material = match material::read(record) {
        Ok(Some(material)) => material,
        Ok(None) => return Entry::Unknown(unread(kid, series)),
        Err(reason) => return Entry::Broken(unread(kid, series), [vec![reason], reasons.0].concat()),
    };
    let says = reasons.keep(purpose(material.kind(), stated_use, alg, ops));
    let pkcs11 = reasons.keep(pkcs11(record, &material, says));
    let says = says.or(pkcs11.as_ref().map(|_| Use::Sig));
    let chain = reasons.keep(chain(record, &material));
    if kid.is_none() && material.kind().is_symmetric() {
        reasons.0.push("an oct key needs a \"kid\", since its thumbprint would say something about the secret".into());
    }
    if active_from.zip(retire_at).is_some_and(|(from, until)| until < from) {
        reasons.0.push("its retire_at is before its active_from; correct one of them".into());
    }
    let thumbprint = material.thumbprint();
    if !reasons.0.is_empty() {
        return Entry::Broken(Unread { thumbprint: Some(thumbprint), ..unread(kid, series) }, reasons.0);
    }
    let (kid_given, kid) = (kid.is_some(), kid.unwrap_or_else(|| thumbprint.clone()));
    let series = series.unwrap_or_else(|| kid.clone());
    let schedule = Schedule { active_from, retire_at, added };
    let key = Key { index, kid, kid_given, thumbprint, material, pkcs11, says, alg, ops, chain, series, schedule };
    warn_of_slips(record, &key, findings);
    Entry::Key(Box::new(key))
}

fn time(record: &Record, name: &str) -> Result<Option<Time>, String> {
    let Some(json) = record.raw(name)? else { return Ok(None) };
    let text = record.text(name).ok().flatten().unwrap_or_else(|| json.to_owned());
    text.parse().map(Some).map_err(|error| format!("\"{name}\" {error}"))
}

fn stated_use(record: &Record) -> Result<Option<Use>, String> {
    record.text("use")?.map(|name| Use::loosely(&name).ok_or_else(|| "\"use\" must be sig or enc".into())).transpose()
}

fn alg(record: &Record) -> Result<Option<KeyAlg>, String> {
    let unknown = "its \"alg\" is not one that jwksd supports; correct it, or remove it to get the default";
    let parse = |name: String| KeyAlg::loosely(&name).ok_or_else(|| refused_by_name(&name).unwrap_or(unknown).into());
    record.text("alg")?.map(parse).transpose()
}

fn ops(record: &Record) -> Result<Option<Ops>, String> {
    let names = record.list("key_ops")?;
    let mut ops = Ops::default();
    for name in &names {
        match name.trim().to_ascii_lowercase().as_str() {
            "sign" => ops.sign = true,
            "verify" => ops.verify = true,
            "encrypt" | "wrapkey" => ops.encrypt = true,
            "decrypt" | "unwrapkey" | "derivekey" | "derivebits" => ops.decrypt = true,
            _ => return Err("\"key_ops\" has a value that RFC 7517 section 4.3 does not list".into()),
        }
    }
    Ok(Some(ops).filter(|_| !names.is_empty()))
}

/// Members that contradict each other are refused: guessing could make an encryption key sign.
fn purpose(kind: Kind, stated: Option<Use>, alg: Option<KeyAlg>, ops: Option<Ops>) -> Result<Option<Use>, String> {
    // A secret that is too short for its HS algorithm is of the right type; it is just never used.
    let short_secret = |alg: KeyAlg| alg.purpose() == Use::Sig && alg.kind().is_symmetric() && kind.is_symmetric();
    if let Some(alg) = alg.filter(|alg| !alg.fits(kind) && !short_secret(*alg)) {
        return Err(format!("its alg {} does not fit a key of type {kind}; correct or remove \"alg\"", alg.name()));
    }
    let voices = [
        ("\"use\"", stated),
        ("\"alg\"", alg.map(KeyAlg::purpose)),
        ("\"key_ops\"", ops.map(|ops| if ops.encrypt || ops.decrypt { Use::Enc } else { Use::Sig })),
        ("its curve", (kind == Kind::X25519).then_some(Use::Enc)),
    ];
    let says = |purpose| voices.iter().find_map(|(voice, says)| (*says == Some(purpose)).then_some(voice));
    match (says(Use::Sig), says(Use::Enc)) {
        (Some(sig), Some(enc)) => {
            Err(format!("{sig} says that it signs and {enc} that it encrypts; correct one of them"))
        }
        (_, Some(enc)) if kind.implied_wrap().is_none() => {
            Err(format!("{enc} says that it encrypts, which a key of type {kind} cannot"))
        }
        (_, Some(_)) => Ok(Some(Use::Enc)),
        (sig, None) => Ok(sig.map(|_| Use::Sig)),
    }
}

fn pkcs11(record: &Record, material: &Material, says: Option<Use>) -> Result<Option<Uri>, String> {
    let Some(text) = record.text("pkcs11")? else { return Ok(None) };
    match text.parse::<Uri>().map_err(|reason| format!("\"pkcs11\" {reason}"))? {
        _ if !matches!(material, Material::Public(_)) => {
            Err("it has both a private part and \"pkcs11\"; keep one".into())
        }
        _ if says == Some(Use::Enc) || !material.kind().fits_a_module() => {
            Err("only RSA and EC keys that sign can have \"pkcs11\"".into())
        }
        uri if !uri.names_a_key() => Err("\"pkcs11\" must name the key, with object= or id=".into()),
        uri => Ok(Some(uri)),
    }
}

fn chain(record: &Record, material: &Material) -> Result<Vec<Vec<u8>>, String> {
    let mut chain = Vec::new();
    for (index, text) in record.list("x5c")?.iter().enumerate() {
        let bare = text.replace("-----BEGIN CERTIFICATE-----", "").replace("-----END CERTIFICATE-----", "");
        // Every entry is parsed, because it is published: a private key pasted here must not get out.
        let parsed = spelling::base64(&bare).and_then(|bytes| Some((der::certificate(&bytes)?, bytes.to_vec())));
        let (certificate, bytes) =
            parsed.ok_or_else(|| format!("entry {} of \"x5c\" is not a certificate", index + 1))?;
        if index == 0 && (certificate.key.is_none() || certificate.key.as_ref() != material.public()) {
            return Err(
                "the first certificate in \"x5c\" is for another key; put its own first, or remove \"x5c\"".into()
            );
        }
        chain.push(bytes);
    }
    Ok(chain)
}

/// A misspelt member would be passed over like any foreign one, and the rotation would silently not happen.
fn warn_of_slips(record: &Record, key: &Key, findings: &mut Findings) {
    let starts = [
        ("activ", "active_from"),
        ("retir", "retire_at"),
        ("expire", "retire_at"),
        ("serie", "series"),
        ("usage", "use"),
    ];
    let mut warn = |topic: &str, text: String| {
        findings.add(Severity::Warning, format!("slip {} {topic}", key.kid), format!("{key}: {text}"))
    };
    for name in record.names().filter(|name| name.len() < 16) {
        let is_close = |(start, meant): &(&str, &str)| {
            name.to_ascii_lowercase().starts_with(start) || near_miss(name, [*meant]).is_some()
        };
        if let Some((_, meant)) = starts
            .into_iter()
            .find(is_close)
            .filter(|(_, meant)| !spelling::same_member(meant, name) && !record.has(meant))
        {
            warn(name, format!("the member {} is ignored; did you mean \"{meant}\"?", Quoted(name)));
        }
    }
    if [&key.kid, &key.series].iter().any(|name| name.trim() != *name) {
        warn("space", "the space around its kid or series is part of the name; remove it".into());
    }
}
