//! Faults and warnings that take both the keystore and the settings to see.

use super::{Job, Keyring, Member};
use crate::base::finding::{Findings, Severity};
use crate::base::text::{Quoted, quoted_list};
use crate::base::time::Time;
use crate::jose::alg::{Curve, KeyAlg, Kind, Use};
use crate::keystore::{self, Key, Keystore};
use crate::rotation::schedule;
use crate::settings::routes::Document;
use crate::settings::routes::Route;
use crate::settings::{KeyChoice, Settings};

/// Nimbus, and so Spring Security, stops reading a key set at 50 KiB.
const LARGE_SET_BYTES: usize = 45 << 10;
/// AWS IAM and Azure take no more.
const MANY_KEYS: usize = 100;

pub(super) fn warn_of(findings: &mut Findings, key: &Key, topic: &str, text: impl std::fmt::Display) {
    findings.add(Severity::Warning, format!("{topic} {}", key.kid), format!("{key} {text}"));
}

/// What holds at any time.
pub fn roles(keystore: &Keystore, keyring: &Keyring, settings: &Settings) -> Findings {
    let mut findings = Findings::default();
    unknown_signer(keystore, keyring, &settings.keys, &mut findings);
    for member in &keyring.members {
        role(member, &mut findings);
        misfit(keyring, member, &mut findings);
    }
    findings.within(&keystore::place(&settings.keystore))
}

/// Skipping the key that was meant to sign would let another sign in its place.
fn unknown_signer(keystore: &Keystore, keyring: &Keyring, choice: &KeyChoice, findings: &mut Findings) {
    let name = choice.signer_name();
    let by_position = choice.signer.is_none() && keyring.series_called(name).is_none();
    let generations = keyring.signer.as_ref().map_or(&[][..], |series| keyring.generations(series));
    let first = generations.first().map_or(usize::MAX, |member| member.key.index);
    for key in &keystore.unknown {
        let named = [&key.kid, &key.series].iter().any(|known| known.as_deref() == Some(name));
        let in_series = key.series.is_some() && key.series == keyring.signer;
        if named || in_series || (by_position && key.might_sign && key.index < first) {
            let text = format!(
                "{key} would sign, but jwksd does not know its \"kty\" or \"crv\"; correct them, or name another key in \
                 IAM_JWK_DEFAULT_KEY_ID"
            );
            findings.add(Severity::Refuses, format!("unknown signer {:?}", key.kid), text);
        }
    }
}

/// A generation that cannot do what its series does would silently never take over.
fn misfit(keyring: &Keyring, member: &Member, findings: &mut Findings) {
    let generations = keyring.generations(&member.key.series).iter();
    let Some(first) = generations.min_by_key(|peer| peer.key.schedule.active_from) else { return };
    let lost_private_part = first.key.is_ours() && !member.key.is_ours();
    if first.purpose != member.purpose
        || first.key.kind().is_symmetric() != member.key.kind().is_symmetric()
        || lost_private_part
    {
        let text = format!(
            "cannot stand in for {}, in its series; give it the same \"use\", its private part, or a series of its own",
            first.key
        );
        warn_of(findings, &member.key, "misfit", text);
    }
}

fn role(member: &Member, findings: &mut Findings) {
    let (key, kind) = (&member.key, member.key.kind());
    let mut warn = |topic, text: &str| warn_of(findings, key, topic, text);
    match (key.says, member.purpose) {
        (None, Use::Enc) => {
            warn("use", "is for encryption only because a variable names it; add \"use\": \"enc\" to it")
        }
        (None, Use::Sig) if member.wrap_alg.is_some() => warn(
            "use",
            "both signs and encrypts, because a JWE variable names the default signer; give encryption a key of its own \
             with `jwksd keys add --alg RSA-OAEP-256`",
        ),
        (None, Use::Sig) if !key.is_ours() => warn(
            "use",
            "is public and has no \"use\", so whoever holds its private part can sign as this issuer; add \"use\": \
             \"sig\" if that is meant, or \"enc\" if it is a recipient's",
        ),
        _ => {}
    }
    if key.ops.is_some_and(|ops| ops.sign) && member.purpose == Use::Enc {
        warn("ops", "never signs, because its \"key_ops\" include encryption; keep only \"sign\" there if it should");
    }
    if key.is_ours() && key.ops.is_some() && !member.holds(member.main_job()) {
        warn("ops", "has a private part that its \"key_ops\" keep from signing or decrypting");
    }
    if kind.is_symmetric() && member.purpose == Use::Sig && !member.can(Job::Sign) {
        warn(
            "secret",
            "never signs: an oct key needs an \"alg\" of HS256, HS384 or HS512 and as many bits as that says",
        );
    }
    if kind.is_weak() {
        let consequence = match member.purpose {
            Use::Enc => "never encrypts or decrypts",
            Use::Sig if member.can(Job::Sign) => "signs because IAM_ALLOW_WEAK_RSA is set",
            Use::Sig => "verifies, but signs only with IAM_ALLOW_WEAK_RSA=true",
        };
        warn("weak", &format!("is {kind}, below 2048 bits, and {consequence}; replace it with `jwksd keys rotate`"));
    }
}

/// What holds at `now`.
pub fn at(keyring: &Keyring, settings: &Settings, now: Time) -> Findings {
    let mut findings = Findings::default();
    variables(keyring, &settings.keys, now, &mut findings);
    default_signer(keyring, &settings.keys, now, &mut findings);
    findings.extend(super::risks::in_schedule(keyring, &settings.timing, now));
    let published = keyring.published(now);
    let bytes: usize = published.iter().filter_map(|member| member.jwk.as_ref()).map(|jwk| jwk.len() + 1).sum();
    if bytes > LARGE_SET_BYTES {
        let text = format!("the key set is {} KiB, and Nimbus (Spring Security) refuses one above 50 KiB", bytes >> 10);
        findings.add(Severity::Warning, "large set", text + "; remove old keys or certificate chains");
    }
    if published.len() > MANY_KEYS {
        let text = format!("{} keys are published, and AWS and Azure take {MANY_KEYS} at most", published.len());
        findings.add(Severity::Warning, "many keys", text + "; remove old ones");
    }
    findings
}

fn variables(keyring: &Keyring, choice: &KeyChoice, now: Time, findings: &mut Findings) {
    for (variable, name, job) in [
        ("IAM_JWK_DEFAULT_KEY_ID", &choice.signer, Job::Sign),
        ("IAM_JWK_DEFAULT_JWE_ENCRYPT_KEY_ID", &choice.encrypter, Job::Encrypt),
        ("IAM_JWK_DEFAULT_JWE_DECRYPT_KEY_ID", &choice.decrypter, Job::Decrypt),
    ] {
        let Some(name) = name else { continue };
        let series = keyring.series_called(name);
        if series.and_then(|series| keyring.current(series, job, now)).is_none() {
            let ids = quoted_list(keyring.members.iter().map(|member| member.key.kid.as_str()));
            let why = why_unusable(keyring, series, job, now);
            let text =
                format!("{variable} names {}, {why}. The keystore has: {ids}{}", Quoted(name), other_series(keyring));
            findings.add(Severity::StopsStart, variable, text);
        }
        if let Some(text) = names_a_generation(keyring, name) {
            findings.warn(format!("{variable} {text}"));
        }
    }
    let several: Vec<_> = keyring.encryption_series(now).collect();
    if choice.encrypter.is_none() && several.len() > 1 {
        let text = format!(
            "there are several encryption series ({}), so \"encrypt\": true answers 503; name one in \
             IAM_JWK_DEFAULT_JWE_ENCRYPT_KEY_ID",
            quoted_list(several)
        );
        findings.add(Severity::Warning, "several encrypters", text);
    }
}

/// A warning, as a predicate, for a name that will mean nothing once that generation is dropped.
pub fn names_a_generation(keyring: &Keyring, name: &str) -> Option<String> {
    let series = Quoted(keyring.series_called(name).filter(|series| *series != name)?);
    Some(format!(
        "names {}, one generation of series {series}, which will be dropped one day; name {series}",
        Quoted(name)
    ))
}

/// The series that no key is named after.
fn other_series(keyring: &Keyring) -> String {
    let names = keyring
        .members
        .iter()
        .map(|member| member.key.series.as_str())
        .filter(|series| keyring.member(series).is_none());
    let names: std::collections::BTreeSet<_> = names.collect();
    if names.is_empty() { String::new() } else { format!("; and the series {}", quoted_list(names)) }
}

fn why_unusable(keyring: &Keyring, series: Option<&str>, job: Job, now: Time) -> &'static str {
    let Some(series) = series else { return "but no key or series is called that" };
    let holders = || keyring.generations(series).iter().filter(|member| member.holds(job));
    let in_force = holders().find(|member| member.key.schedule.is_in_force(now));
    match (in_force.map(|member| member.key.kind()), job) {
        (Some(Kind::Oct { .. }), _) => "which is shorter than its algorithm's hash; make a longer secret",
        (Some(_), Job::Sign) => "which is below 2048 bits; see IAM_ALLOW_WEAK_RSA",
        (Some(_), _) => "which is below 2048 bits; add a key with `jwksd keys add --alg RSA-OAEP-256` and name that",
        (None, _) if holders().next().is_some() => "whose keys are all retired or not yet active",
        (None, Job::Sign) => "which is not a private signing key (an oct key needs an HS \"alg\")",
        (None, Job::Encrypt) => "which is not an encryption key",
        (None, Job::Decrypt) => "which is not a private encryption key",
    }
}

fn default_signer(keyring: &Keyring, choice: &KeyChoice, now: Time, findings: &mut Findings) {
    let series = keyring.signer.as_deref().unwrap_or_default();
    let holders: Vec<_> = keyring.generations(series).iter().filter(|member| member.holds(Job::Sign)).collect();
    let in_line = schedule::current(holders.iter().map(|member| (member, member.key.schedule)), now);
    let signer = keyring.default_signer(now);
    if let Some(weak) = in_line.filter(|member| member.key.kind().is_weak() && signer.is_none()) {
        let text = format!(
            "the default signer, {}, is {}. To migrate, set IAM_ALLOW_WEAK_RSA=true, run `jwksd keys rotate`, and unset \
             it once the new key signs",
            weak.key,
            weak.key.kind()
        );
        return findings.add(Severity::StopsStart, "weak signer", text);
    }
    if holders.is_empty() {
        if choice.signer.is_none() {
            let text = "no key signs by default, so issuing answers 503; add a private signing key, or name one in \
                        IAM_JWK_DEFAULT_KEY_ID";
            findings.add(Severity::Warning, "no signer", text);
        }
        return;
    }
    if let Some(gap) = keyring.signer_gap(now) {
        let when = if gap == now { "now".into() } else { format!("from {gap}") };
        let text = format!(
            "series {} has no key to sign with {when}; run `jwksd keys rotate`, or correct its active_from and retire_at",
            Quoted(series)
        );
        findings.add(Severity::FailsCheck, "gap", text);
    }
    if let Some(secret) = signer.filter(|signer| signer.key.kind().is_symmetric() && choice.signer.is_none()) {
        let text = "is a shared secret and signs by default, so no relying party can verify with the key set; name the signer in IAM_JWK_DEFAULT_KEY_ID";
        warn_of(findings, &secret.key, "secret signer", text);
    }
    let Some((key, wanted)) = signer.map(|member| &member.key).zip(choice.sig_alg) else { return };
    match key.alg {
        Some(own) if own != KeyAlg::Sig(wanted) => {
            let text = format!("signs with its own alg, {}, and not with IAM_JWK_DEFAULT_JWS_ALGORITHM", own.name());
            warn_of(findings, key, "own alg", text);
        }
        None if !wanted.fits(key.kind()) => findings.add(
            Severity::StopsStart,
            "IAM_JWK_DEFAULT_JWS_ALGORITHM",
            format!(
                "IAM_JWK_DEFAULT_JWS_ALGORITHM is {wanted}, which does not fit {key}, {}; change or unset it",
                key.kind()
            ),
        ),
        _ => {}
    }
}

/// Warns of each kind of key that `keyring` is the first to publish: some older clients reject a whole key set for
/// one key that they do not understand.
pub fn novelties(before: Option<&Keyring>, keyring: &Keyring, settings: &Settings, now: Time) -> Findings {
    let advertised = settings
        .site
        .jwks_uri
        .strip_prefix(&settings.site.base_url)
        .and_then(|path| settings.site.routes.resolve(path));
    let encryption_advertised = advertised != Some(Route::Document(Document::SigningKeys));
    let kinds = |member: &Member| {
        let kind = match member.key.kind() {
            Kind::Ed25519 | Kind::X25519 => Some("OKP"),
            Kind::Ec(Curve::Secp256k1) => Some("secp256k1"),
            Kind::MlDsa(_) => Some("AKP"),
            // Clients that know only RSA trip over these too, but only a change is worth a warning.
            Kind::Ec(_) => before.map(|_| "EC"),
            Kind::Rsa { .. } => before.map(|_| "RSA"),
            Kind::Oct { .. } => None,
        };
        let encrypts = member.purpose == Use::Enc;
        [kind, encrypts.then_some("encryption")]
            .into_iter()
            .flatten()
            .filter(move |_| encryption_advertised || !encrypts)
    };
    let mut seen: Vec<_> =
        before.into_iter().flat_map(|before| before.published(now)).flat_map(|member| kinds(member)).collect();
    seen.sort_unstable();
    seen.dedup();
    let mut findings = Findings::default();
    for member in keyring.published(now) {
        for kind in kinds(member) {
            if !seen.contains(&kind) {
                seen.push(kind);
                let way_out = match kind {
                    "encryption" => "if yours do, point IAM_JWKS_URI at the set of signing keys",
                    _ => "try yours before relying on it",
                };
                let text = format!(
                    "is the first {kind} key in the set, and some older clients reject a whole set for one; {way_out}"
                );
                warn_of(&mut findings, &member.key, kind, text);
            }
        }
    }
    findings
}
