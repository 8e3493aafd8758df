//! `keys revoke`.

use super::series::Series;
use super::{Draft, Edit, EditError, View};
use crate::base::text::Quoted;
use crate::keystore::Identity;
use crate::rotation::plan;
use crate::snapshot::Job;

impl Draft<'_> {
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
            self.story.push("Relying parties trust the revoked key until they next fetch the key set.".into());
            self.story.push("To keep it out of restored backups too, add its thumbprint to IAM_REVOKED_KEYS:".into());
            self.story.extend(thumbprints);
        }
        Ok(())
    }

    /// Takes out these entries, every other entry of the same keys, and whatever `IAM_REVOKED_KEYS` hides. Planning
    /// around a hidden key would take its predecessor for current, and keep that one alive.
    pub(super) fn remove(&mut self, named: &[Identity]) -> Edit {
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
}
