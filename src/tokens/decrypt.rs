//! Opening a JWE with the keystore.

use std::sync::Arc;

use super::policy::{Caller, forbidden};
use super::pool::is_quick;
use super::request::Members;
use super::select::{Demand, Offer};
use super::{Context, Failure, Verdict};
use crate::jose::json::Writer;
use crate::jose::jwe::Jwe;
use crate::jose::{SecretBytes, b64};
use crate::snapshot::{Job, Member};

pub struct Decrypted {
    header: String,
    pub plaintext: SecretBytes,
}

impl Decrypted {
    pub fn to_json(&self) -> String {
        let mut json = Writer::with_capacity(self.header.len() + self.plaintext.len() + 64);
        json.raw("header", &self.header);
        match std::str::from_utf8(&self.plaintext) {
            Ok(text) => json.text("plaintext", text),
            Err(_) => json.text("plaintext_base64url", &b64::encode(&self.plaintext)),
        };
        json.finish()
    }
}

pub fn parse_request(body: &[u8]) -> Result<String, Failure> {
    Members::parse(body, "the request", &["token"])?.token()
}

pub async fn decrypt(context: Context<'_>, caller: Caller<'_>, token: &str) -> Result<Decrypted, Failure> {
    if !caller.may_decrypt() {
        return Err(forbidden("decrypt", "decrypt_keys"));
    }
    let jwe = Jwe::parse(token)?;
    let mut keys = candidates(context, &jwe);
    let any_fits = !keys.is_empty();
    keys.retain(|member| caller.may_use(context.keyring, &member.key.series, Job::Decrypt));
    if any_fits && keys.is_empty() {
        return Err(forbidden("decrypt with that key", "decrypt_keys"));
    }
    let quick = keys.len() <= 2 && keys.iter().all(|member| is_quick(member.key.kind()));
    let open = move || {
        let plaintext = keys.iter().find_map(|member| jwe.decrypt(&member.key.material).ok())?;
        Some(Decrypted { header: jwe.header().to_owned(), plaintext })
    };
    // One answer for every cause, so that it cannot serve as an oracle.
    let failed = || Verdict::DecryptionFailed.because("the token is damaged, or was not encrypted to a key held here");
    context.workers.pool.run(quick, open).await?.ok_or_else(failed)
}

/// The default series comes first.
fn candidates(Context { keyring, now, .. }: Context<'_>, jwe: &Jwe) -> Vec<Arc<Member>> {
    let (demand, kid) = (Demand::Decrypt(jwe.alg, jwe.enc), jwe.kid.as_deref());
    let usable =
        keyring.with_kid(kid).iter().filter(|member| member.can(Job::Decrypt) && !member.key.schedule.is_retired(now));
    let mut keys: Vec<_> = usable.filter(|member| Offer::ours(member, demand).fits(demand, kid)).cloned().collect();
    let default = keyring.default_series(Job::Decrypt, now);
    keys.sort_by_key(|member| default != Some(&member.key.series));
    keys
}
