//! New keys: `init`, `add`, and the successors that rotation asks for.

use std::time::Duration;

use super::{Draft, Edit, EditError};
use crate::base::text::Quoted;
use crate::hardware::{HardwareError, Placed};
use crate::jose::alg::{KeyAlg, Kind, Named, Use};
use crate::jose::generate::LooseKey;
use crate::jose::{CryptoError, b64, random};
use crate::keystore::Uri;
use crate::keystore::document::Record;
use crate::snapshot::{Job, Member};

/// What a new key is to be.
#[derive(Clone)]
pub struct Recipe {
    pub kind: Kind,
    pub alg: Option<KeyAlg>,
    pub purpose: Option<Use>,
    /// The token to generate it in, or the key there to adopt.
    pub pkcs11: Option<Uri>,
}

impl Recipe {
    /// `bits` sizes an RSA or oct key, and `curve` chooses among those that `alg` takes.
    pub fn new(alg: KeyAlg, bits: Option<usize>, curve: Option<Kind>) -> Edit<Self> {
        let kind = match (alg.kind(), bits) {
            (kind, None) => curve.unwrap_or(kind),
            (Kind::Rsa { .. }, Some(bits @ 2048..=8192)) if bits % 64 == 0 => Kind::Rsa { bits },
            (Kind::Oct { .. }, Some(bits @ ..=8192)) if bits % 8 == 0 => Kind::Oct { bytes: bits / 8 },
            (Kind::Rsa { .. }, _) => {
                return Err(EditError("--bits must be 2048, 3072, 4096 or another multiple of 64 up to 8192".into()));
            }
            _ => return Err(EditError(format!("--bits does not fit {}; leave it out", alg.name()))),
        };
        if !alg.fits(kind) {
            return Err(EditError(format!(
                "{} does not take a key of type {kind}; leave out --bits and --curve",
                alg.name()
            )));
        }
        Ok(Self { kind, alg: Some(alg), purpose: Some(alg.purpose()), pkcs11: None })
    }

    /// The role, algorithm and size of `predecessor`, but never too weak, and with `alg` if one is given.
    pub(super) fn succeeding(predecessor: &Member, alg: Option<KeyAlg>) -> Edit<Self> {
        let (key, purpose) = (&predecessor.key, predecessor.purpose);
        let doubles = purpose == Use::Sig && predecessor.wrap_alg.is_some();
        match alg {
            Some(alg) if alg.purpose() != purpose || alg.kind().is_symmetric() != key.kind().is_symmetric() => {
                let reason = format!(
                    "{} is for another role than that of {key}; start a new series with `jwksd keys add`",
                    alg.name()
                );
                return Err(EditError(reason));
            }
            Some(_) if doubles => {
                return Err(EditError(format!(
                    "{key} also encrypts, so it cannot have an alg; give encryption a key of its own first"
                )));
            }
            _ => {}
        }
        let alg = alg.or(key.alg);
        let kind = if key.kind().is_weak() { Kind::Rsa { bits: Kind::STRONG_RSA_BITS } } else { key.kind() };
        Ok(Self {
            kind: alg.filter(|alg| !alg.fits(kind)).map_or(kind, KeyAlg::kind),
            alg,
            purpose: Some(purpose).filter(|_| !doubles),
            pkcs11: key.pkcs11.as_ref().map(Uri::token),
        })
    }
}

impl Draft<'_> {
    /// The first key of a new series, which is called `series`, or else like the key.
    pub fn add(&mut self, recipe: &Recipe, kid: Option<&str>, series: Option<&str>) -> Edit {
        kid.into_iter().chain(series).try_for_each(|name| self.claim_name(name))?;
        let (kid, mut record) = self.make(recipe, kid)?;
        series.filter(|series| *series != kid).into_iter().for_each(|series| record.set("series", series));
        self.document.keys.push(record);
        self.reread();
        self.tell_arrival("Added", &kid);
        Ok(())
    }

    pub(super) fn claim_name(&self, name: &str) -> Edit {
        // As `--kid $KID --dry-run` gives when the variable is empty.
        if name.trim().is_empty() || name == "--dry-run" {
            return Err(EditError("--kid needs a value".into()));
        }
        let taken = self.view.identities.iter().any(|identity| identity.kid.as_deref() == Some(name));
        if taken || self.view.keyring.series_called(name).is_some() {
            let reason = format!(
                "a key or series is already called {}; choose another --kid, or replace it with `jwksd keys rotate`",
                Quoted(name)
            );
            return Err(EditError(reason));
        }
        Ok(())
    }

    pub(super) fn make(&mut self, recipe: &Recipe, kid: Option<&str>) -> Edit<(String, Record)> {
        let placed = recipe.pkcs11.as_ref().map(|uri| self.place(uri, recipe)).transpose()?;
        let key = match &placed {
            Some(placed) => LooseKey::public_only(placed.public.clone()),
            None => LooseKey::generate(recipe.kind)?,
        };
        let kid = match (kid, &key.public) {
            (Some(kid), _) => kid.to_owned(),
            (None, Some(public)) => public.thumbprint(),
            (None, None) => b64::encode(random(16)?),
        };
        let mut record = Record::of(&kid, &key);
        recipe.purpose.into_iter().for_each(|purpose| record.set("use", purpose.name()));
        recipe.alg.into_iter().for_each(|alg| record.set("alg", alg.name()));
        placed.iter().for_each(|placed| record.set("pkcs11", &placed.uri.to_string()));
        record.set("added", &self.now.to_string());
        Ok((kid, record))
    }

    fn place(&mut self, uri: &Uri, recipe: &Recipe) -> Edit<Placed> {
        let fail = |error: HardwareError| EditError(format!("{uri}: {error}"));
        let (kind, own) = (recipe.kind, uri.clone());
        let alg = match recipe.alg {
            Some(KeyAlg::Sig(alg)) => Some(alg),
            Some(_) => None,
            None => kind.implied_sig(),
        };
        let alg = alg.filter(|_| kind.fits_a_module()).ok_or_else(|| fail(HardwareError::Unsupported))?;
        if self.is_rehearsal && !uri.names_a_key() {
            let public = LooseKey::generate(kind)?.public.ok_or(CryptoError)?;
            return Ok(Placed { uri: uri.with_key(b"rehearsal", &[0]), public, is_extractable: false });
        }
        // Generating RSA can take a token minutes, and a revocation cannot wait that long.
        let patience = Duration::from_secs(if self.is_emergency { 15 } else { 180 });
        let module = self.module.ok_or_else(|| fail(HardwareError::NoModule))?;
        let placed = module.within(patience, move |module| {
            let placed = if own.names_a_key() { module.adopt(&own) } else { module.generate(&own, kind) }?;
            if alg.fits(placed.public.kind()) {
                module.sign(&placed.uri, &placed.public, alg, b"probe")?;
            }
            Ok(placed)
        });
        let placed = placed.map_err(|error| match error {
            HardwareError::NoKey => EditError(format!("{uri}: {error}; to generate one, leave out object= and id=")),
            other => fail(other),
        })?;
        if self.settings.keys.revoked.contains(&placed.public.thumbprint()) {
            return Err(EditError(format!("{uri} is in IAM_REVOKED_KEYS")));
        }
        if !alg.fits(placed.public.kind()) {
            return Err(EditError(format!(
                "{uri} is a {} key, which {alg} does not fit; choose another --alg",
                placed.public.kind()
            )));
        }
        if placed.is_extractable {
            self.warnings.warn(format!(
                "{uri} is extractable, so the token does not keep it in; `jwksd keys rotate` makes one that is not"
            ));
        }
        Ok(placed)
    }

    pub(super) fn tell_arrival(&mut self, verb: &str, kid: &str) {
        let (keyring, now) = (&self.view.keyring, self.now);
        let Some(member) = keyring.member(kid) else { return };
        let (key, safe) = (&member.key, now + self.settings.timing.lead);
        let is_published = keyring.published(now).iter().any(|published| published.key.kid == kid);
        let published = if is_published { "published now" } else { "not published" };
        let duty = match member.purpose {
            _ if !key.schedule.is_in_force(now) => "it follows its schedule; see `jwksd keys list`".into(),
            Use::Sig if !key.is_ours() => "whoever holds its private part can sign as this issuer".into(),
            Use::Sig if keyring.default_signer(now).is_some_and(|signer| signer.key.kid == kid) => {
                "signs by default".into()
            }
            Use::Sig if is_published => {
                format!("signs where it is named, which is safe from {safe}, {}", safe.relative_to(now))
            }
            Use::Enc if keyring.default_series(Job::Encrypt, now) == Some(&key.series) => {
                "tokens are encrypted to it by default".into()
            }
            _ => "used where it is named".into(),
        };
        let alg = member.alg_name().unwrap_or("no alg");
        self.story.push(format!(
            "{verb} {} ({}, {alg}) in series {}: {published}; {duty}.",
            Quoted(kid),
            key.kind(),
            Quoted(&key.series)
        ));
    }
}
