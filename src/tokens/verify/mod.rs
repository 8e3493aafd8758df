//! Verifying a token: its algorithm, its issuer, the key, the signature, and only then its claims.

mod claims;
mod expectation;
#[cfg(test)]
mod properties;
mod signature;

use std::sync::Arc;

pub use self::expectation::Expectation;
use self::expectation::Issuer;
use super::decrypt::decrypt;
use super::policy::Caller;
use super::{Context, Failure, Verdict};
use crate::base::text::Quoted;
use crate::base::time::Span;
use crate::jose::json::Writer;
use crate::jose::jws::{ACCESS_TOKEN_TYP, Jws, Signed};

/// A token that has passed every check.
pub struct VerifiedToken(Signed);

impl VerifiedToken {
    pub fn to_json(&self) -> String {
        let mut json = Writer::with_capacity(512);
        json.raw("header", self.0.header()).raw("claims", self.0.payload());
        json.finish()
    }
}

pub async fn verify(
    context: Context<'_>,
    caller: Caller<'_>,
    token: &str,
    expected: &Expectation,
) -> Result<VerifiedToken, Failure> {
    caller.may_verify_for(expected.audience.as_deref())?;
    judge(context, caller, token, expected, context.settings.timing.skew).await
}

/// The RFC 7662 answer. It is active only for a valid access token of ours, for one of the caller's audiences.
pub async fn introspect(context: Context<'_>, caller: Caller<'_>, token: &str) -> Result<String, Failure> {
    caller.may_verify()?;
    let expected = Expectation { typ: Some(ACCESS_TOKEN_TYP.into()), ..Expectation::default() };
    // Asked whether its own token has expired, the issuer needs no leeway.
    let token = match judge(context, caller, token, &expected, Span::ZERO).await {
        Ok(VerifiedToken(token)) => Some(token),
        Err(Failure::Rejected(..) | Failure::Forbidden(_)) => None,
        Err(other) => return Err(other),
    };
    let is_theirs = |token: &Signed| {
        matches!(caller, Caller::Operator)
            || claims::audiences(&token.claims()).iter().any(|audience| caller.has_audience(audience))
    };
    let mut json = Writer::with_capacity(512);
    if let Some(token) = token.filter(is_theirs) {
        json.raw("active", "true").text("token_type", "Bearer");
        for (name, value) in token.claims().iter().filter(|(name, _)| !["active", "token_type"].contains(name)) {
            json.raw(name, value.get());
        }
    } else {
        json.raw("active", "false");
    }
    Ok(json.finish())
}

async fn judge(
    context: Context<'_>,
    caller: Caller<'_>,
    token: &str,
    expected: &Expectation,
    grace: Span,
) -> Result<VerifiedToken, Failure> {
    let jws = open(context, caller, token).await.inspect_err(|failure| log_failure(caller, None, failure))?;
    let checked = async {
        let wanted = match &expected.issuer {
            Issuer::Ours => Some(&context.settings.site.issuer),
            Issuer::Named(issuer) => Some(issuer),
            Issuer::Any => None,
        };
        if let Some(wanted) = wanted.filter(|wanted| jws.claimed_issuer.as_ref() != Some(wanted)) {
            return Err(Verdict::UntrustedIssuer.because(format!("the token's \"iss\" is not {}", Quoted(wanted))));
        }
        let signed = signature::check(context, caller, &jws).await?;
        claims::check(&signed, expected, context.now, context.settings.timing.skew, grace)?;
        Ok(VerifiedToken(signed))
    };
    checked.await.inspect_err(|failure| log_failure(caller, Some(&jws), failure))
}

/// A JWE is taken only with a JWS inside: anyone can encrypt to a public key.
async fn open(context: Context<'_>, caller: Caller<'_>, token: &str) -> Result<Arc<Jws>, Failure> {
    if token.bytes().filter(|byte| *byte == b'.').count() != 4 {
        return Ok(Arc::new(Jws::parse(token)?));
    }
    let inner = decrypt(context, caller, token).await?.plaintext;
    match std::str::from_utf8(&inner).ok().filter(|inner| inner.split('.').count() == 3) {
        Some(inner) => Ok(Arc::new(Jws::parse(inner)?)),
        None => Err(Verdict::Malformed.because("the JWE does not hold a signed token")),
    }
}

fn log_failure(caller: Caller<'_>, jws: Option<&Jws>, failure: &Failure) {
    let Failure::Rejected(verdict, detail) = failure else { return };
    // These two are whatever the token's maker chose.
    let [issuer, kid] = [jws.and_then(|jws| jws.claimed_issuer.as_deref()), jws.and_then(|jws| jws.kid.as_deref())]
        .map(|text| text.map(|text| &text[..text.floor_char_boundary(200)]));
    tracing::info!(message = "token rejected", client = caller.name(), issuer, kid, reason = verdict.code(), detail);
}
