//! `keys rotate` and `keys maintain`.

use super::series::Series;
use super::{Draft, Edit, EditError};
use crate::base::text::Quoted;
use crate::base::time::Time;
use crate::jose::alg::KeyAlg;
use crate::keystore::Key;
use crate::rotation::plan::{self, Step, TooEarly};
use crate::rotation::schedule::State;

impl Draft<'_> {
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
}
