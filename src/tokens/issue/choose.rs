//! Which key of the keystore signs a token.

use std::sync::Arc;

use crate::base::text::{Quoted, quoted_list};
use crate::jose::CryptoError;
use crate::jose::alg::SigAlg;
use crate::keyring::{Entry, Operation};
use crate::policy::{Caller, Denial, TokenRequest};
use crate::tokens::context::Context;
use crate::tokens::failure::Failure;

pub fn signer<'a>(
    context: Context<'a>,
    caller: Caller<'_>,
    request: &TokenRequest<'_>,
) -> Result<(&'a Arc<Entry>, SigAlg), Failure> {
    let signer = match (&request.kid, request.alg) {
        (Some(name), _) => signer_by_name(context, caller, name)?,
        (None, Some(alg)) => signer_by_algorithm(context, caller, alg)?,
        (None, None) => signer_by_default(context, caller)?,
    };
    // Every key that can sign has an algorithm.
    let alg = signer.sig_alg.ok_or(CryptoError)?;
    if request.alg.is_some_and(|wanted| wanted != alg) {
        let kid = Quoted(&signer.key.kid);
        return Err(Failure::BadRequest(format!("key {kid} signs only with {alg}; give \"kid\" or \"alg\", not both")));
    }
    Ok((signer, alg))
}

fn signer_by_name<'a>(context: Context<'a>, caller: Caller<'_>, name: &str) -> Result<&'a Arc<Entry>, Failure> {
    if let Some(series) = context.keyring.series_called(name)
        && !caller.signing_series(context.keyring).contains(series)
    {
        return Err(Denial::forbidden(format!("sign with {}", Quoted(name)), "keys").into());
    }
    current_key(context, name, Operation::Sign)
}

/// The default signer, or for a client that may not use that, the first of its own keys.
fn signer_by_default<'a>(context: Context<'a>, caller: Caller<'_>) -> Result<&'a Arc<Entry>, Failure> {
    let keyring = context.keyring;
    let series = caller.default_series(keyring);
    if keyring.signer.is_some() && caller.has_no_key() {
        return Err(Denial::forbidden("sign with any key", "keys").into());
    }
    let signer = series.and_then(|series| keyring.current(series, Operation::Sign, context.now));
    signer.ok_or_else(|| Failure::Unavailable("there is no usable default signing key; `jwksd check` says why".into()))
}

fn signer_by_algorithm<'a>(context: Context<'a>, caller: Caller<'_>, alg: SigAlg) -> Result<&'a Arc<Entry>, Failure> {
    let Context { keyring, now, .. } = context;
    if let Ok(default) = signer_by_default(context, caller)
        && default.sig_alg == Some(alg)
    {
        return Ok(default);
    }
    let current = keyring.signing_with(alg, now);
    if current.is_empty() {
        return Err(Failure::BadRequest(format!("no key signs with {alg} (an oct key must be named in \"kid\")")));
    }
    let series = caller.signing_series(keyring);
    let allowed: Vec<_> = current.into_iter().filter(|entry| series.contains(&entry.key.series)).collect();
    match allowed[..] {
        [] => Err(Denial::forbidden(format!("sign with {alg}"), "keys").into()),
        [only] => Ok(only),
        _ => {
            let names = quoted_list(allowed.iter().map(|entry| entry.key.series.as_str()));
            Err(Failure::BadRequest(format!("several keys sign with {alg}; choose one of {names} with \"kid\"")))
        }
    }
}

/// The current key of the series that a request names.
pub fn current_key<'a>(context: Context<'a>, name: &str, operation: Operation) -> Result<&'a Arc<Entry>, Failure> {
    let Context { keyring, now, .. } = context;
    let quoted = Quoted(name);
    let Some(series) = keyring.series_called(name) else {
        if keyring.default_series(operation, now) == Some(name) {
            return Err(Failure::Unavailable(format!("the default key, {quoted}, is gone")));
        }
        return Err(Failure::BadRequest(format!("no key or series is called {quoted}")));
    };
    if let Some(current) = keyring.current(series, operation, now) {
        return Ok(current);
    }
    if keyring.generations(series).iter().any(|entry| entry.can(operation)) {
        return Err(Failure::Unavailable(format!("every key of {quoted} is retired or not yet active")));
    }
    let verb = if operation == Operation::Sign { "sign" } else { "be encrypted to" };
    Err(Failure::BadRequest(format!("{quoted} is not a key that can {verb}")))
}
