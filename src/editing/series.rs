//! `rotate`, `maintain` and `revoke`: carries out what `rotation::plan` decides, and tells it in plain words.

use std::sync::Arc;

use super::{Draft, Edit, EditError, Recipe, View};
use crate::base::text::{Quoted, quoted_list};
use crate::base::time::Time;
use crate::jose::alg::{KeyAlg, Use};
use crate::keystore::{Identity, Key, Schedule};
use crate::rotation::plan::{self, Step, TooEarly};
use crate::rotation::schedule::State;
use crate::settings::{Settings, Timing};
use crate::snapshot::{Job, Keyring, Member};

/// The private keys of one series and role.
struct Series {
    members: Vec<Arc<Member>>,
    schedules: Vec<Schedule>,
}

impl Series {
    fn around(keyring: &Keyring, member: &Member) -> Self {
        let peers = keyring.generations(&member.key.series).iter().filter(|peer| peer.purpose == member.purpose);
        let members: Vec<_> = peers.filter(|peer| peer.holds(peer.main_job())).cloned().collect();
        Self { schedules: members.iter().map(|member| member.key.schedule).collect(), members }
    }

    /// A replaced encryption key stays in senders' caches for one more lead, and must decrypt what they make with it.
    fn timing(&self, settings: &Settings) -> Timing {
        let (timing, first) = (settings.timing, &self.members[0]);
        let is_cached = first.wrap_alg.is_some() && first.purpose == Use::Enc && !first.key.kind().is_symmetric();
        Timing { skew: if is_cached { timing.skew + timing.lead } else { timing.skew }, ..timing }
    }

    fn duty(&self) -> &'static str {
        if self.members[0].purpose == Use::Sig { "signs" } else { "is encrypted to" }
    }
}

impl Draft<'_> {
    /// By default, the default signer's.
    fn series(&self, name: Option<&str>) -> Edit<Series> {
        let keyring = &self.view.keyring;
        let name = name
            .or(keyring.signer.as_deref())
            .ok_or_else(|| EditError("no key signs by default; name a series".into()))?;
        let series = keyring.series_called(name).ok_or_else(|| self.unknown(name))?;
        let private = keyring.generations(series).iter().find(|member| member.holds(member.main_job()));
        let public = || {
            EditError(format!(
                "series {} has no key that signs or decrypts, so there is nothing to replace",
                Quoted(series)
            ))
        };
        Ok(Series::around(keyring, private.ok_or_else(public)?))
    }

    fn unknown(&self, name: &str) -> EditError {
        let kids = quoted_list(self.view.identities.iter().filter_map(|identity| identity.kid.as_deref()));
        EditError(format!("no key is called {}. The keystore has: {kids}", Quoted(name)))
    }

    pub fn rotate(&mut self, name: Option<&str>, alg: Option<KeyAlg>, at: Option<Time>) -> Edit {
        self.remove(&[])?;
        let (series, now) = (self.series(name)?, self.now);
        let staged = plan::next(&series.schedules, now).map(|index| &series.members[index]);
        if let Some((staged, alg)) = staged.zip(alg).filter(|(staged, alg)| staged.alg_name() != Some(alg.name())) {
            return Err(EditError(format!(
                "{} is staged already, and is not {}; take it out with `jwksd keys revoke`, then rotate again",
                staged.key,
                alg.name()
            )));
        }
        let steps =
            plan::rotate(&series.schedules, at, &series.timing(self.settings), now).map_err(|TooEarly(earliest)| {
                EditError(format!(
                    "--at is too early: relying parties may not have the key before {earliest} (IAM_KEY_PUBLISH_LEAD)"
                ))
            })?;
        self.tell_staged(&series, &steps);
        self.carry_out(&series, &steps, alg)
    }

    pub fn maintain(&mut self, name: Option<&str>) -> Edit {
        self.remove(&[])?;
        let (series, now, choice) = (self.series(name)?, self.now, &self.settings.keys);
        let mut steps = plan::maintain(&series.schedules, &series.timing(self.settings), now);
        // A variable that names a generation would lose its series with it.
        let is_named = |key: &Key| {
            key.kid != key.series
                && [&choice.signer, &choice.encrypter, &choice.decrypter].contains(&&Some(key.kid.clone()))
        };
        steps.retain(|step| !matches!(step, Step::Remove(index) if is_named(&series.members[*index].key)));
        for member in &series.members {
            let (key, state) = (&member.key, self.view.keyring.state(member, now));
            if state == State::Retiring && key.schedule.retire_at.is_none() {
                self.warnings.warn(format!(
                    "{key} is replaced but has no retire_at, so it stays for good; give it one, or revoke it"
                ));
            } else if state == State::Retired && is_named(key) {
                self.warnings
                    .warn(format!("{key} has retired, and is kept because a variable names it; name its series there"));
            }
        }
        self.tell_staged(&series, &steps);
        self.carry_out(&series, &steps, None)
    }

    /// `name` is a `kid` or a thumbprint, and never a series.
    pub fn revoke(&mut self, name: &str) -> Edit {
        self.is_emergency = true;
        let is_named =
            |identity: &&Identity| [&identity.kid, &identity.thumbprint].iter().any(|id| id.as_deref() == Some(name));
        let named: Vec<Identity> = self.view.identities.iter().filter(is_named).cloned().collect();
        let namesake = self.view.keyring.current(name, Job::Sign, self.now).map(|current| current.key.kid.clone());
        let hint = namesake.filter(|kid| kid != name).map(|kid| {
            format!(
                "series {} signs with {}; if that is the key to take out, revoke it by that kid",
                Quoted(name),
                Quoted(&kid)
            )
        });
        if named.is_empty() {
            return Err(hint.map_or_else(|| self.unknown(name), EditError));
        }
        hint.into_iter().for_each(|hint| self.warnings.warn(hint));
        self.remove(&named)?;
        let mut thumbprints: Vec<String> = named.into_iter().filter_map(|identity| identity.thumbprint).collect();
        thumbprints.dedup();
        if !thumbprints.is_empty() {
            self.story.push("Relying parties trust it until they next fetch the key set.".into());
            self.story.push("To keep it out of restored backups too, add its thumbprint to IAM_REVOKED_KEYS:".into());
            self.story.extend(thumbprints);
        }
        Ok(())
    }

    /// Takes out these entries, every other entry of the same keys, and whatever `IAM_REVOKED_KEYS` hides. Planning
    /// around a hidden key would take its predecessor for current, and keep that one alive.
    fn remove(&mut self, named: &[Identity]) -> Edit {
        let mut unhidden = self.settings.clone();
        let mut thumbprints = std::mem::take(&mut unhidden.keys.revoked);
        thumbprints.extend(named.iter().filter_map(|identity| identity.thumbprint.clone()));
        let is_revoked = |identity: &Identity| {
            named.contains(identity) || identity.thumbprint.as_ref().is_some_and(|own| thumbprints.contains(own))
        };
        if !self.view.identities.iter().any(is_revoked) {
            return Ok(());
        }
        loop {
            self.view = View::of(&self.document, &unhidden, self.now);
            let view = self.view.clone();
            // The latest first, so that no revoked key takes over from another.
            let revoked = view.keyring.members.iter().filter(|member| is_revoked(&member.key.identity()));
            let member = revoked.max_by_key(|member| member.key.schedule.active_from);
            let Some(index) =
                member.map(|member| member.key.index).or_else(|| view.identities.iter().position(is_revoked))
            else {
                break;
            };
            let kid = view.identities[index].kid.as_deref().unwrap_or_default();
            self.story.push(format!(
                "Revoked {}: a server that has this file no longer publishes, uses or accepts it.",
                Quoted(kid)
            ));
            let series = member.map(|member| Series::around(&view.keyring, member));
            let position =
                series.as_ref().and_then(|series| series.members.iter().position(|member| member.key.index == index));
            let carried_out = series
                .zip(position)
                .map(|(series, at)| self.carry_out(&series, &plan::revoke(&series.schedules, at, self.now), None));
            if let Some(Err(error)) = &carried_out {
                self.warnings
                    .warn(format!("it has no successor, so its series cannot sign until you add a key: {error}"));
                member.into_iter().for_each(|member| self.tell_object_stays(&member.key));
            }
            if !matches!(carried_out, Some(Ok(()))) {
                self.document.keys.remove(index);
            }
        }
        self.reread();
        Ok(())
    }

    fn carry_out(&mut self, series: &Series, steps: &[Step], alg: Option<KeyAlg>) -> Edit {
        let (now, duty) = (self.now, series.duty());
        let when =
            |time: Time| if time <= now { "now".to_owned() } else { format!("{time}, {}", time.relative_to(now)) };
        let kid = |index: usize| series.members[index].key.kid.as_str();
        let (mut successor, mut removed) = (None, Vec::new());
        for step in steps {
            let line = match *step {
                Step::Succeed { predecessor, active_from } => {
                    let predecessor = &series.members[predecessor];
                    let recipe = Recipe::succeeding(predecessor, alg)?;
                    let (kid, mut record) = self.make(&recipe, None)?;
                    record.set("series", &predecessor.key.series);
                    record.set("active_from", &active_from.to_string());
                    successor = Some((predecessor.key.index, record));
                    let (kid, series, kind) = (Quoted(&kid), Quoted(&predecessor.key.series), recipe.kind);
                    let published =
                        if kind.is_symmetric() { "share it with its other holders now" } else { "published now" };
                    format!(
                        "New key {kid} ({kind}) in series {series}: {published}; {duty} from {}.",
                        when(active_from)
                    )
                }
                Step::SetActiveFrom(index, time) => {
                    self.records_of(kid(index)).for_each(|record| record.set("active_from", &time.to_string()));
                    format!("{}, which was staged, {duty} from {}.", Quoted(kid(index)), when(time))
                }
                Step::SetRetireAt(index, Some(time)) => {
                    self.records_of(kid(index)).for_each(|record| record.set("retire_at", &time.to_string()));
                    format!("{} {duty} until it is replaced, and retires at {}.", Quoted(kid(index)), when(time))
                }
                Step::SetRetireAt(index, None) => {
                    self.records_of(kid(index)).for_each(|record| record.remove("retire_at"));
                    format!("{} no longer retires.", Quoted(kid(index)))
                }
                Step::Remove(index) => {
                    removed.push(series.members[index].key.clone());
                    if !series.schedules[index].is_retired(now) {
                        continue;
                    }
                    format!("Dropped {}, which had retired.", Quoted(kid(index)))
                }
            };
            self.story.push(line);
        }
        removed.iter().for_each(|key| self.tell_object_stays(key));
        if steps.is_empty() {
            return Ok(());
        }
        let entries = std::mem::take(&mut self.document.keys).into_iter().zip(&self.view.identities);
        for (index, (record, identity)) in entries.enumerate() {
            if !removed.iter().any(|key| *identity == key.identity()) {
                self.document.keys.push(record);
            }
            self.document.keys.extend(successor.take_if(|(after, _)| *after == index).map(|(_, record)| record));
        }
        self.reread();
        self.keep_default_signer();
        Ok(())
    }

    /// With no variable to name it, the default signer is the first in the file, and removing a key must not hand that
    /// place to another series.
    fn keep_default_signer(&mut self) {
        let (was, keyring) = (&self.before.keyring.signer, &self.view.keyring);
        let displaced = was.as_ref().filter(|_| *was != keyring.signer && self.settings.keys.signer.is_none());
        if let Some(first) = displaced.and_then(|series| keyring.generations(series).first()) {
            self.document.keys[..=first.key.index].rotate_right(1);
            self.reread();
        }
    }

    fn tell_object_stays(&mut self, key: &Key) {
        let tell = |uri| {
            format!(
                "The private key of {} stays in the token; destroy it with the vendor's tool: {uri}",
                Quoted(&key.kid)
            )
        };
        self.story.extend(key.pkcs11.as_ref().map(tell));
    }

    /// Says when the staged key takes over, if no step does.
    fn tell_staged(&mut self, series: &Series, steps: &[Step]) {
        let staged = plan::next(&series.schedules, self.now).map(|index| &series.members[index].key);
        let moved = steps.iter().any(|step| matches!(step, Step::SetActiveFrom(..)));
        if let Some((key, from)) = staged.and_then(|key| Some((key, key.schedule.active_from?))).filter(|_| !moved) {
            self.story.push(format!(
                "{} is staged, and {} from {from}, {}.",
                Quoted(&key.kid),
                series.duty(),
                from.relative_to(self.now)
            ));
        }
    }
}
