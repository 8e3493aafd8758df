//! The numbers of a JWK, completed and proved to belong together.

use super::document::Record;
use super::spelling::{self, at_width};
use crate::jose::alg::{Kind, MlDsa, Named};
use crate::jose::private::{Material, PrivateKey};
use crate::jose::public::PublicKey;
use crate::jose::rsa_key::{RsaParts, RsaPrivate, RsaPublic};
use crate::jose::{KeyError, SecretBytes};

type Read<T> = Result<T, String>;

/// `None` for a type or curve that jwksd does not know.
pub fn read(record: &Record) -> Read<Option<Material>> {
    let nested = "it is a key set inside a key set; move its keys up into the outer \"keys\"";
    let untyped = if record.has("keys") { nested } else { "it has no \"kty\"; add RSA, EC, OKP, AKP or oct" };
    let kty = record.text("kty")?.ok_or(untyped)?;
    let material = match kty.trim().to_ascii_lowercase().as_str() {
        "rsa" => rsa(record)?,
        "oct" => Material::Secret(needed(record, "k")?),
        kty @ ("ec" | "okp") => match (kty, spelling::curve(&record.text("crv")?.ok_or("it has no \"crv\"")?)) {
            (_, None) => return Ok(None),
            ("ec", Some(Kind::Ec(curve))) => {
                let number = |name| Ok(record.bytes(name)?.map(|number| at_width(&number, curve.width())));
                let coordinate =
                    |name| -> Read<_> { number(name).and_then(|number| number.ok_or_else(|| missing(name))) };
                let public = PublicKey::ec(curve, &coordinate("x")?, &coordinate("y")?);
                paired(public, number("d")?.map(|d| Material::ec(curve, &d)))?
            }
            ("okp", Some(Kind::Ed25519)) => okp(record, PublicKey::ed25519, Material::ed25519)?,
            ("okp", Some(Kind::X25519)) => okp(record, PublicKey::x25519, Material::x25519)?,
            _ => return Err("its \"crv\" belongs to another \"kty\"".into()),
        },
        "akp" => match MlDsa::loosely(&record.text("alg")?.ok_or("an AKP key needs \"alg\" (RFC 9964)")?) {
            Some(level) => {
                let public = PublicKey::ml_dsa(level, &needed(record, "pub")?);
                paired(public, record.bytes("priv")?.map(|seed| Material::ml_dsa(level, &seed)))?
            }
            None => return Ok(None),
        },
        _ => return Ok(None),
    };
    Ok(Some(material))
}

fn missing(name: &str) -> String {
    format!("it has no \"{name}\"; copy the whole key again from its source")
}

fn needed(record: &Record, name: &str) -> Read<SecretBytes> {
    record.bytes(name)?.filter(|bytes| !bytes.is_empty()).ok_or_else(|| missing(name))
}

fn paired(public: Result<PublicKey, KeyError>, private: Option<Result<Material, KeyError>>) -> Read<Material> {
    let proved = public.and_then(|public| match private.transpose()? {
        None => Ok(Material::Public(public)),
        Some(pair) if pair.public() == Some(&public) => Ok(pair),
        Some(_) => Err(KeyError::Mismatch),
    });
    proved.map_err(|error| error.to_string())
}

/// These members are byte strings, not numbers. Their width is mended only where the pair can prove the result.
fn okp(
    record: &Record,
    public: fn(&[u8]) -> Result<PublicKey, KeyError>,
    private: fn(&[u8]) -> Result<Material, KeyError>,
) -> Read<Material> {
    let x = needed(record, "x")?;
    match record.bytes("d")? {
        Some(d) => paired(public(&at_width(&x, 32)), Some(private(&at_width(&d, 32)))),
        None => paired(public(&x), None),
    }
}

fn rsa(record: &Record) -> Read<Material> {
    let public = RsaPublic::new(&needed(record, "n")?, &needed(record, "e")?).map_err(|error| error.to_string())?;
    if record.has("oth") {
        return Err("it has more than two primes, which jwksd does not support; make a new key".into());
    }
    let Some(d) = record.bytes("d")? else {
        let has_private_members = ["p", "q", "dp", "dq", "qi"].iter().any(|name| record.has(name));
        return if has_private_members { Err(missing("d")) } else { Ok(Material::Public(PublicKey::Rsa(public))) };
    };
    let primes = record.bytes("p")?.zip(record.bytes("q")?).map(Into::into);
    let crt = record.bytes("dp")?.zip(record.bytes("dq")?).zip(record.bytes("qi")?).map(|((dp, dq), qi)| [dp, dq, qi]);
    let private = RsaPrivate::new(&public, &RsaParts { d, primes, crt }).map_err(|error| error.to_string())?;
    Ok(Material::Pair(PublicKey::Rsa(public), PrivateKey::Rsa(private)))
}
