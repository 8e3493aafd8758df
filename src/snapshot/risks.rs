//! Schedules and edits that may break a relying party. They may also be meant, so they are honoured with a warning.

use std::sync::Arc;

use super::review::warn_of;
use super::{Job, Keyring, Member};
use crate::base::finding::Findings;
use crate::base::text::Quoted;
use crate::base::time::{Span, Time};
use crate::keystore::Key;
use crate::settings::Timing;

const EARLY: &str = "early";
const SHORT: &str = "short";

fn signs_publicly(member: &Member) -> bool {
    member.can(Job::Sign) && !member.key.kind().is_symmetric()
}

fn warn_early(findings: &mut Findings, key: &Key, timing: &Timing) {
    let text = format!(
        "signs before it has been public for the lead of {}, so relying parties with a cached key set may reject its tokens",
        timing.lead
    );
    warn_of(findings, key, EARLY, text);
}

/// What the file alone shows.
pub fn in_schedule(keyring: &Keyring, timing: &Timing, now: Time) -> Findings {
    let mut findings = Findings::default();
    for member in keyring.members.iter().filter(|member| !member.key.schedule.is_retired(now)) {
        let (key, schedule) = (&member.key, member.key.schedule);
        let safe_from = schedule.added.map(|added| added + timing.lead).filter(|safe_from| *safe_from > now);
        if signs_publicly(member) && schedule.active_from.is_some() && schedule.active_from < safe_from {
            warn_early(&mut findings, key, timing);
        }
        let is_named = keyring.signer.as_ref() == Some(&key.series);
        if schedule.active_from.is_some()
            && key.series == key.kid
            && !is_named
            && keyring.generations(&key.series).len() == 1
        {
            let example = Quoted(keyring.signer.as_deref().unwrap_or("…"));
            warn_of(
                &mut findings,
                key,
                "series",
                format!("has active_from but no series, so it replaces no key; add \"series\": {example}"),
            );
        }
        let needed_until = keyring.replaced_at(member).map(|replaced_at| replaced_at + timing.max_token_lifetime);
        if member.can(member.main_job()) && schedule.retire_at.is_some() && schedule.retire_at < needed_until {
            let text = format!(
                "has a retire_at less than the longest token life ({}) after its successor takes over, so its last \
                 tokens are cut short",
                timing.max_token_lifetime
            );
            warn_of(&mut findings, key, SHORT, text);
        }
    }
    findings
}

/// What only the change from `before` shows. `first_seen` is when a key appeared, if someone was there to see it.
pub fn in_edit(
    before: &Keyring,
    after: &Keyring,
    first_seen: impl Fn(&Key) -> Option<Time>,
    timing: &Timing,
    now: Time,
) -> Findings {
    let mut findings = Findings::default();
    for old in before.members.iter().filter(|old| !old.key.schedule.is_retired(now)) {
        let tokens_live_until = match before.replaced_at(old) {
            _ if !old.key.schedule.has_begun(now) => continue,
            replaced_at => replaced_at.unwrap_or(now).min(now) + timing.max_token_lifetime,
        };
        let has_tokens = tokens_live_until > now && (old.sig_alg.is_some() || old.holds(Job::Decrypt));
        match after.member(&old.key.kid) {
            Some(new) if new.key.thumbprint != old.key.thumbprint || new.sig_alg != old.sig_alg => {
                let text = "has new material or a new algorithm under its old kid, so relying parties that cached the old \
                            one reject its tokens and see no reason to refetch; give a new key a new kid";
                warn_of(&mut findings, &new.key, "material", text);
            }
            Some(new) if has_tokens && retires_sooner(&old.key, &new.key, tokens_live_until) => {
                let text = format!("has a retire_at before its tokens expire, which may be as late as {tokens_live_until}");
                warn_of(&mut findings, &new.key, SHORT, text);
            }
            None if has_tokens => findings.warn(format!(
                "the key with kid {} was removed while its tokens may live, until {tokens_live_until}; they are now rejected",
                Quoted(&old.key.kid)
            )),
            _ => {}
        }
    }
    for new in after.members.iter().filter(|new| signs_publicly(new)) {
        let Some(takeover) = new_takeover(before, after, new, now) else { continue };
        let known = before.member(&new.key.kid).filter(|old| old.key.thumbprint == new.key.thumbprint);
        let public_since = match known {
            Some(old) if !old.key.schedule.is_retired(now) => first_seen(&new.key),
            _ => Some(now),
        };
        // An edit takes a while to reach a replica. One that says when it was made may use up half the lead on the way.
        let half = Span::seconds(timing.lead.as_seconds() / 2);
        let transit = if new.key.schedule.added.is_some() { half } else { half.min(Span::seconds(60)) };
        if public_since.is_some_and(|since| takeover + transit < since + timing.lead) {
            warn_early(&mut findings, &new.key, timing);
        }
    }
    findings
}

/// Tokens never outlive the `retire_at` under which they were made, so only an earlier one can cut them off.
fn retires_sooner(old: &Key, new: &Key, tokens_live_until: Time) -> bool {
    let last_expiry = old.schedule.retire_at.map_or(tokens_live_until, |retire_at| retire_at.min(tokens_live_until));
    new.schedule.retire_at.is_some_and(|retire_at| retire_at < last_expiry)
}

/// When `member` begins to sign for a series that is in use, if this edit set that time.
fn new_takeover(before: &Keyring, after: &Keyring, member: &Arc<Member>, now: Time) -> Option<Time> {
    let (key, is_default) = (&member.key, after.signer.as_ref() == Some(&member.key.series));
    if !is_default && before.generations(&key.series).is_empty() {
        return None;
    }
    if key.schedule.is_staged(now) {
        let unchanged =
            before.member(&key.kid).is_some_and(|old| old.key.schedule.active_from == key.schedule.active_from);
        return key.schedule.active_from.filter(|_| !unchanged);
    }
    let signed_before =
        if is_default { before.default_signer(now) } else { before.current(&key.series, Job::Sign, now) };
    let signs = after.current(&key.series, Job::Sign, now).is_some_and(|current| Arc::ptr_eq(current, member));
    (signs && signed_before.is_none_or(|old| old.key.kid != key.kid)).then_some(now)
}
