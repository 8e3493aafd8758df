//! The checks on a token whose signature is good (RFC 7519 section 4.1).

use super::Expectation;
use crate::base::text::Quoted;
use crate::base::time::{Span, Time};
use crate::jose::json::Object;
use crate::jose::jws::{Signed, same_typ};
use crate::tokens::{Failure, Verdict};

/// `skew` is the leeway for a token that seems early, and `grace` for one that seems late.
pub fn check(token: &Signed, expected: &Expectation, now: Time, skew: Span, grace: Span) -> Result<(), Failure> {
    let claims = token.claims();
    let time = |name| {
        claims.get::<Option<f64>>(name).map_err(|_| Verdict::Malformed.because(format!("\"{name}\" must be a number")))
    };
    let (exp, nbf, iat) = (time("exp")?.flatten(), time("nbf")?.flatten(), time("iat")?.flatten());
    let [now, skew, grace] = [now.epoch(), skew.as_seconds(), grace.as_seconds()].map(|seconds| seconds as f64);

    if let Some(wanted) = expected.audience.as_ref().filter(|wanted| !audiences(&claims).contains(wanted)) {
        return Err(Verdict::WrongAudience.because(format!("the token's \"aud\" does not include {}", Quoted(wanted))));
    }
    let exp = exp.ok_or_else(|| {
        Verdict::Expired.because("the token has no \"exp\", and one that never expires is not accepted")
    })?;
    if now >= exp + grace {
        return Err(Verdict::Expired.because(format!("the token expired at {}", Time::from_epoch(exp as i64))));
    }
    if let Some(start) = nbf.into_iter().chain(iat).find(|start| *start > now + skew) {
        return Err(
            Verdict::NotYetValid.because(format!("the token is not valid before {}", Time::from_epoch(start as i64)))
        );
    }
    if let Some(limit) = expected.max_lifetime.filter(|limit| exp - iat.unwrap_or(now) > limit.as_seconds() as f64) {
        return Err(Verdict::LifetimeTooLong.because(format!("the token lives longer than {limit}")));
    }
    if let Some(wanted) = expected.typ.as_ref().filter(|wanted| !token.typ().is_some_and(|typ| same_typ(typ, wanted))) {
        return Err(Verdict::WrongType.because(format!("the token's \"typ\" is not {}", Quoted(wanted))));
    }
    Ok(())
}

/// None, unless `aud` is a string or a list of strings.
pub fn audiences(claims: &Object<'_>) -> Vec<String> {
    let one = claims.get::<String>("aud").map(|one| one.into_iter().collect());
    one.or_else(|_| claims.get("aud").map(Option::unwrap_or_default)).unwrap_or_default()
}
