//! Issuing a token: choose the keys, build the claims, sign, perhaps encrypt, and leave an audit line.

mod choose;
mod order;

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::Arc;

pub use self::order::{OWN_CLAIMS, Order};
use super::policy::Approved;
use super::pool::is_quick;
use super::{Context, Failure};
use crate::base::log;
use crate::base::time::Time;
use crate::jose::alg::{Named, SigAlg};
use crate::jose::json::{Writer, quoted};
use crate::jose::jws::{self, Unsigned};
use crate::jose::{CryptoError, b64, jwe, random};
use crate::snapshot::Member;

pub struct Issued {
    pub token: String,
    pub signer: Arc<Member>,
    pub alg: SigAlg,
    pub expires_at: Time,
}

impl Issued {
    pub fn to_json(&self) -> String {
        let mut json = Writer::with_capacity(self.token.len() + 160);
        json.text("token", &self.token).text("kid", &self.signer.key.kid).text("alg", self.alg.name());
        json.number("expires_at", self.expires_at.epoch());
        json.finish()
    }
}

pub async fn issue(context: Context<'_>, approved: Approved<'_>) -> Result<Issued, Failure> {
    if log::is_backed_up() {
        return Err(Failure::Busy);
    }
    let Context { settings, now, workers, .. } = context;
    let Approved { caller, mut order, ttl, issuer, .. } = approved;
    let (signer, alg) = choose::signer(context, caller, &order)?;
    let recipient = order.encrypt.as_ref().map(|wish| choose::recipient(context, wish)).transpose()?;
    let expires_at = signer.expiry(now, ttl);

    order.claims.retain(|(name, json)| name != "jti" || json != "null");
    if order.claim("jti").is_none() {
        order.claims.push(("jti".into(), quoted(&fresh_id()?).into()));
    }
    let mut payload = Writer::with_capacity(256);
    payload
        .text("iss", issuer.unwrap_or(&settings.site.issuer))
        .number("iat", now.epoch())
        .number("exp", expires_at.epoch());
    for (name, json) in &order.claims {
        payload.raw(name, json);
    }
    let header = signer.header_segment(alg, order.typ.as_deref().unwrap_or(jws::DEFAULT_TYP));
    let unsigned = Unsigned::new(&header, &payload.finish());

    let mut token = workers.sign(&signer.key, alg, unsigned).await?;
    if let Some((key, alg, enc)) = recipient {
        let quick = is_quick(key.kind());
        token = workers.pool.run(quick, move || jwe::encrypt(&key.material, &key.kid, alg, enc, &token)).await??;
    }

    let [sub, aud, jti] = ["sub", "aud", "jti"].map(|name| order.claim(name).map(for_audit));
    tracing::info!(
        target: log::AUDIT,
        message = "token issued",
        client = caller.name(),
        kid = signer.key.kid,
        sub = sub.as_deref(),
        aud = aud.as_deref(),
        jti = jti.as_deref(),
        exp = expires_at.epoch(),
    );
    Ok(Issued { token, signer: signer.clone(), alg, expires_at })
}

/// 128 random bits. They are drawn many at a time, since the generator's cost is in the call and not in the length.
fn fresh_id() -> Result<String, CryptoError> {
    thread_local! {
        static DRAWN: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
    }
    DRAWN.with_borrow_mut(|drawn| {
        if drawn.is_empty() {
            drawn.extend(random(256 * 16)?.iter());
        }
        Ok(b64::encode(drawn.drain(drawn.len() - 16..)))
    })
}

/// A string's text, or any other value's JSON.
fn for_audit(json: &str) -> Cow<'_, str> {
    serde_json::from_str(json).map(Cow::Borrowed).or_else(|_| serde_json::from_str(json)).unwrap_or(json.into())
}
