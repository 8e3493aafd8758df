//! Carries out on one series what `rotation::plan` decides, and tells it in plain words.

use std::sync::Arc;

use super::{Draft, Edit, EditError, Recipe};
use crate::base::text::{Quoted, quoted_list};
use crate::base::time::Time;
use crate::jose::alg::{KeyAlg, Use};
use crate::keystore::{Key, Schedule};
use crate::rotation::plan::Step;
use crate::settings::{Settings, Timing};
use crate::snapshot::{Keyring, Member};

/// The private keys of one series and role.
pub struct Series {
    pub members: Vec<Arc<Member>>,
    pub schedules: Vec<Schedule>,
}

impl Series {
    pub fn around(keyring: &Keyring, member: &Member) -> Self {
        let peers = keyring.generations(&member.key.series).iter().filter(|peer| peer.purpose == member.purpose);
        let members: Vec<_> = peers.filter(|peer| peer.holds(peer.main_job())).cloned().collect();
        Self { schedules: members.iter().map(|member| member.key.schedule).collect(), members }
    }

    /// A replaced encryption key stays in senders' caches for one more lead, and must decrypt what they make with it.
    pub fn timing(&self, settings: &Settings) -> Timing {
        let (timing, first) = (settings.timing, &self.members[0]);
        let is_cached = first.wrap_alg.is_some() && first.purpose == Use::Enc && !first.key.kind().is_symmetric();
        Timing { skew: if is_cached { timing.skew + timing.lead } else { timing.skew }, ..timing }
    }

    pub fn duty(&self) -> &'static str {
        if self.members[0].purpose == Use::Sig { "signs" } else { "is encrypted to" }
    }
}

impl Draft<'_> {
    pub(super) fn unknown(&self, name: &str) -> EditError {
        let kids = quoted_list(self.view.identities.iter().filter_map(|identity| identity.kid.as_deref()));
        EditError(format!("no key is called {}. The keystore has: {kids}", Quoted(name)))
    }

    pub(super) fn carry_out(&mut self, series: &Series, steps: &[Step], alg: Option<KeyAlg>) -> Edit {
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

    pub(super) fn tell_object_stays(&mut self, key: &Key) {
        let tell = |uri| {
            format!(
                "The private key of {} stays in the token; destroy it with the vendor's tool: {uri}",
                Quoted(&key.kid)
            )
        };
        self.story.extend(key.pkcs11.as_ref().map(tell));
    }
}
