//! Which key signs an order, and which one it is encrypted to.

use std::sync::Arc;

use super::order::{Encryption, Order};
use crate::base::text::{Quoted, quoted_list};
use crate::jose::alg::{Enc, Named, SigAlg, WrapAlg};
use crate::keystore::Key;
use crate::snapshot::{Job, Member};
use crate::tokens::{Context, Failure};

pub fn signer<'a>(context: Context<'a>, order: &Order<'_>) -> Result<(&'a Arc<Member>, SigAlg), Failure> {
    let Context { keyring, now, .. } = context;
    let signer = match (&order.kid, order.alg) {
        (Some(name), _) => named(context, name, Job::Sign)?,
        (None, Some(alg)) => by_algorithm(context, alg)?,
        (None, None) => keyring.default_signer(now).ok_or_else(no_signer)?,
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

fn no_signer() -> Failure {
    Failure::Unavailable("there is no usable default signing key; `jwksd check` says why".into())
}

fn by_algorithm(context: Context<'_>, alg: SigAlg) -> Result<&Arc<Member>, Failure> {
    let Context { keyring, now, .. } = context;
    let fits = |member: &&Arc<Member>| member.sig_alg == Some(alg);
    if let Some(default) = keyring.default_signer(now).filter(fits) {
        return Ok(default);
    }
    let is_current = |member: &&Arc<Member>| {
        keyring.current(&member.key.series, Job::Sign, now).is_some_and(|current| Arc::ptr_eq(current, member))
    };
    let fitting: Vec<_> = keyring.signing_with(alg).iter().filter(is_current).collect();
    match fitting[..] {
        [only] => Ok(only),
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
