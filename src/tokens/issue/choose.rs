//! Which key signs an order, and which one it is encrypted to.

use std::sync::Arc;

use super::order::{Encryption, Order};
use crate::base::text::{Quoted, quoted_list};
use crate::jose::alg::{Enc, Named, SigAlg, WrapAlg};
use crate::keystore::Key;
use crate::snapshot::{Job, Member};
use crate::tokens::policy::{Caller, forbidden};
use crate::tokens::{Context, Failure};

pub fn signer<'a>(
    context: Context<'a>,
    caller: Caller<'_>,
    order: &Order<'_>,
) -> Result<(&'a Arc<Member>, SigAlg), Failure> {
    let signer = match (&order.kid, order.alg) {
        (Some(name), _) => {
            let series = context.keyring.series_called(name);
            if series.is_some_and(|series| !caller.may_use(context.keyring, series, Job::Sign)) {
                return Err(forbidden(format!("sign with {}", Quoted(name)), "keys"));
            }
            named(context, name, Job::Sign)?
        }
        (None, Some(alg)) => by_algorithm(context, caller, alg)?,
        (None, None) => by_default(context, caller)?,
    };
    match signer.sig_alg {
        Some(own) if order.alg.is_none_or(|wanted| wanted == own) => Ok((signer, own)),
        _ => Err(Failure::BadRequest(format!(
            "key {} signs only with {}; give \"kid\" or \"alg\", not both",
            Quoted(&signer.key.kid),
            signer.alg_name().unwrap_or_default()
        ))),
    }
}

/// The default signer, or for a client that may not use that, the first of its own keys.
fn by_default<'a>(Context { keyring, now, .. }: Context<'a>, caller: Caller<'_>) -> Result<&'a Arc<Member>, Failure> {
    let default = keyring.signer.as_deref();
    let series = match (default.filter(|series| caller.may_use(keyring, series, Job::Sign)), caller.first_key()) {
        (None, Some(own)) => keyring.series_called(own),
        (None, None) if default.is_some() => return Err(forbidden("sign with any key", "keys")),
        (default, _) => default,
    };
    let signer = series.and_then(|series| keyring.current(series, Job::Sign, now));
    signer.ok_or_else(|| Failure::Unavailable("there is no usable default signing key; `jwksd check` says why".into()))
}

fn by_algorithm<'a>(context: Context<'a>, caller: Caller<'_>, alg: SigAlg) -> Result<&'a Arc<Member>, Failure> {
    let Context { keyring, now, .. } = context;
    if let Some(default) = by_default(context, caller).ok().filter(|default| default.sig_alg == Some(alg)) {
        return Ok(default);
    }
    let is_current = |member: &&Arc<Member>| {
        keyring.current(&member.key.series, Job::Sign, now).is_some_and(|current| Arc::ptr_eq(current, member))
    };
    let (fitting, others): (Vec<_>, Vec<_>) = keyring
        .signing_with(alg)
        .iter()
        .filter(is_current)
        .partition(|member| caller.may_use(keyring, &member.key.series, Job::Sign));
    match fitting[..] {
        [only] => Ok(only),
        [] if !others.is_empty() => Err(forbidden(format!("sign with {alg}"), "keys")),
        [] => Err(Failure::BadRequest(format!("no key signs with {alg} (an oct key must be named in \"kid\")"))),
        _ => {
            let names = quoted_list(fitting.iter().map(|member| member.key.series.as_str()));
            Err(Failure::BadRequest(format!("several keys sign with {alg}; choose one of {names} with \"kid\"")))
        }
    }
}

fn named<'a>(Context { keyring, now, .. }: Context<'a>, name: &str, job: Job) -> Result<&'a Arc<Member>, Failure> {
    let series = keyring.series_called(name);
    if let Some(current) = series.and_then(|series| keyring.current(series, job, now)) {
        return Ok(current);
    }
    let (name, default) = (Quoted(name), keyring.default_series(job, now));
    let task = if job == Job::Sign { "sign" } else { "be encrypted to" };
    let is_scheduled = series.is_some_and(|series| keyring.generations(series).iter().any(|member| member.can(job)));
    Err(match series {
        _ if is_scheduled => Failure::Unavailable(format!("every key of {name} is retired or not yet active")),
        None if default == Some(name.0) => Failure::Unavailable(format!("the default key, {name}, is gone")),
        None => Failure::BadRequest(format!("no key or series is called {name}")),
        Some(_) => Failure::BadRequest(format!("{name} is not a key that can {task}")),
    })
}

pub fn recipient(context: Context<'_>, wish: &Encryption) -> Result<(Arc<Key>, WrapAlg, Enc), Failure> {
    let Context { keyring, now, settings, .. } = context;
    let missing = || {
        let reason = "there is no default encryption key; name one in \"encrypt\": {\"kid\": …} or in \
                      IAM_JWK_DEFAULT_JWE_ENCRYPT_KEY_ID";
        Failure::Unavailable(reason.into())
    };
    let member = match (&wish.kid, keyring.default_series(Job::Encrypt, now)) {
        (Some(name), _) => named(context, name, Job::Encrypt)?,
        (None, default) => default.and_then(|series| keyring.current(series, Job::Encrypt, now)).ok_or_else(missing)?,
    };
    // A key used with `dir` is the content key, so its length decides where the default method does not fit.
    let mut possible = std::iter::once(&settings.keys.enc).chain(Enc::ALL).copied().filter(|enc| member.takes(*enc));
    match (member.wrap_alg, possible.find(|enc| wish.enc.is_none_or(|wanted| wanted == *enc))) {
        (Some(alg), Some(enc)) => Ok((member.key.clone(), alg, enc)),
        _ => {
            Err(Failure::BadRequest(format!("that \"enc\" does not fit key {}; leave it out", Quoted(&member.key.kid))))
        }
    }
}
