//! The keystore as the settings see it: each key's role and algorithms, and the default series. Time plays no part.

use std::borrow::Cow;
use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::publish;
use crate::base::time::{Span, Time};
use crate::jose::alg::{Enc, KeyAlg, Named, SigAlg, Use, WrapAlg};
use crate::jose::jws;
use crate::keystore::{Key, Keystore};
use crate::rotation::schedule::{self, State};
use crate::settings::KeyChoice;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Job {
    Sign,
    Encrypt,
    Decrypt,
}

const USUAL_TYPS: [&str; 2] = [jws::DEFAULT_TYP, jws::ACCESS_TOKEN_TYP];

/// A key with its role.
pub struct Member {
    pub key: Arc<Key>,
    pub purpose: Use,
    /// The one algorithm that it signs and verifies with.
    pub sig_alg: Option<SigAlg>,
    /// How tokens are encrypted to it. A signing key has this only as a default signer that a JWE variable names.
    pub wrap_alg: Option<WrapAlg>,
    weak_allowed: bool,
    /// Its published JWK, if it is ever published.
    pub(super) jwk: Option<String>,
    /// The JWS header for each of `USUAL_TYPS`, encoded.
    header_segments: [String; 2],
}

impl Member {
    fn new(key: &Arc<Key>, choice: &KeyChoice, named_for_jwe: bool, default_signer: bool) -> Self {
        let kind = key.kind();
        let drafted = key.says.is_none() && named_for_jwe && kind.implied_wrap().is_some();
        let doubles = drafted && default_signer && !kind.is_symmetric();
        let purpose = key.says.unwrap_or(if drafted && !doubles { Use::Enc } else { Use::Sig });
        let sig_alg = match key.alg {
            Some(KeyAlg::Sig(alg)) => Some(alg),
            _ if purpose == Use::Enc => None,
            _ => {
                let is_rsa = SigAlg::Rs256.fits(kind);
                choice.sig_alg.filter(|alg| is_rsa && alg.fits(kind)).or(kind.implied_sig())
            }
        };
        let wrap_alg = match key.alg {
            Some(KeyAlg::Wrap(alg)) => Some(alg),
            Some(KeyAlg::Direct(_)) => Some(WrapAlg::Dir),
            _ if purpose == Use::Sig && !doubles => None,
            _ => Some(choice.wrap_alg).filter(|alg| alg.fits(kind)).or(kind.implied_wrap()),
        };
        let header_segments =
            USUAL_TYPS.map(|typ| sig_alg.map(|alg| jws::header_segment(alg, &key.kid, typ)).unwrap_or_default());
        let weak_allowed = choice.allow_weak_rsa;
        let mut member =
            Self { key: key.clone(), purpose, sig_alg, wrap_alg, weak_allowed, jwk: None, header_segments };
        if purpose == Use::Sig || member.holds(Job::Decrypt) {
            member.jwk = member.alg_name().and_then(|alg| publish::jwk(key, purpose, alg));
        }
        member
    }

    /// Whether the job is this key's, be it too weak for it or not.
    pub fn holds(&self, job: Job) -> bool {
        let key = &self.key;
        match job {
            Job::Sign => self.sig_alg.is_some() && key.is_ours() && key.permits(|ops| ops.sign),
            Job::Encrypt => self.wrap_alg.is_some(),
            Job::Decrypt => self.wrap_alg.is_some() && key.is_ours() && key.permits(|ops| ops.decrypt),
        }
    }

    /// Whether it does the job while its schedule has it in force.
    pub fn can(&self, job: Job) -> bool {
        let kind = self.key.kind();
        let strong = match job {
            Job::Sign => (self.weak_allowed || !kind.is_weak()) && self.sig_alg.is_some_and(|alg| alg.fits(kind)),
            Job::Encrypt | Job::Decrypt => !kind.is_weak(),
        };
        strong && self.holds(job)
    }

    /// The job that its private part is for.
    pub fn main_job(&self) -> Job {
        if self.purpose == Use::Sig { Job::Sign } else { Job::Decrypt }
    }

    /// A token that outlived its key would be rejected while it still looks good.
    pub fn expiry(&self, now: Time, lifetime: Span) -> Time {
        self.key.schedule.retire_at.map_or(now + lifetime, |retire_at| retire_at.min(now + lifetime))
    }

    pub fn header_segment(&self, alg: SigAlg, typ: &str) -> Cow<'_, str> {
        let ready = USUAL_TYPS.iter().position(|usual| *usual == typ);
        ready.map_or_else(
            || jws::header_segment(alg, &self.key.kid, typ).into(),
            |index| self.header_segments[index].as_str().into(),
        )
    }

    pub fn alg_name(&self) -> Option<&'static str> {
        self.key.alg.map(KeyAlg::name).or(self.sig_alg.map(SigAlg::name)).or(self.wrap_alg.map(WrapAlg::name))
    }

    /// Whether tokens with this content method can be encrypted to it.
    pub fn takes(&self, enc: Enc) -> bool {
        match self.key.alg {
            Some(KeyAlg::Direct(only)) => enc == only,
            _ => self.wrap_alg != Some(WrapAlg::Dir) || enc.fits(self.key.kind()),
        }
    }
}

pub struct Keyring {
    /// In file order.
    pub members: Vec<Arc<Member>>,
    series: HashMap<String, Vec<Arc<Member>>>,
    by_kid: HashMap<String, Arc<Member>>,
    by_alg: HashMap<SigAlg, Vec<Arc<Member>>>,
    /// The default signer's series. One that a variable names, here and below, need not exist.
    pub signer: Option<String>,
    encrypter: Option<String>,
    decrypter: Option<String>,
    /// The series of our own asymmetric encryption keys.
    own_recipients: BTreeSet<String>,
}

impl Keyring {
    pub fn new(keystore: &Keystore, choice: &KeyChoice) -> Self {
        let keys = &keystore.keys;
        let find = |name: &str| {
            let called = keys.iter().find(|key| key.series == name).or_else(|| keys.iter().find(|key| key.kid == name));
            called.map(|key| key.series.clone())
        };
        let resolve = |name: &Option<String>| name.as_ref().map(|name| find(name).unwrap_or_else(|| name.clone()));
        let jwe_series = [resolve(&choice.encrypter), resolve(&choice.decrypter)];
        let named_for_jwe = |key: &Key| jwe_series.iter().flatten().any(|series| *series == key.series);
        let first_signer = || {
            let encrypting: BTreeSet<_> =
                keys.iter().filter(|key| key.says == Some(Use::Enc)).map(|key| &key.series).collect();
            let signs = |key: &Key| key.is_ours() && !encrypting.contains(&key.series) && key.permits(|ops| ops.sign);
            let first = keys.iter().find(|key| signs(key) && !key.kind().is_symmetric() && !named_for_jwe(key));
            first.map(|key| key.series.clone())
        };
        let signer = resolve(&choice.signer).or_else(|| find(KeyChoice::DEFAULT_SIGNER)).or_else(first_signer);
        let member =
            |key: &Arc<Key>| Member::new(key, choice, named_for_jwe(key), signer.as_ref() == Some(&key.series));
        let members: Vec<Arc<Member>> = keys.iter().map(member).map(Arc::new).collect();

        let mut series: HashMap<String, Vec<Arc<Member>>> = HashMap::new();
        let mut by_alg: HashMap<SigAlg, Vec<Arc<Member>>> = HashMap::new();
        for member in &members {
            series.entry(member.key.series.clone()).or_default().push(member.clone());
            if let Some(alg) = member.sig_alg.filter(|_| !member.key.kind().is_symmetric()) {
                by_alg.entry(alg).or_default().push(member.clone());
            }
        }
        let by_kid = members.iter().map(|member| (member.key.kid.clone(), member.clone())).collect();
        let ours = members.iter().filter(|member| member.purpose == Use::Enc && member.jwk.is_some());
        let own_recipients = ours.map(|member| member.key.series.clone()).collect();
        let [encrypter, decrypter] = jwe_series;
        Self { members, series, by_kid, by_alg, signer, encrypter, decrypter, own_recipients }
    }

    /// The series of our own asymmetric encryption keys, but for those that have retired.
    pub fn encryption_series(&self, now: Time) -> impl Iterator<Item = &str> {
        let is_alive =
            move |series: &&str| self.generations(series).iter().any(|member| !member.key.schedule.is_retired(now));
        self.own_recipients.iter().map(String::as_str).filter(is_alive)
    }

    /// The series that does `job` where a request names none.
    pub fn default_series(&self, job: Job, now: Time) -> Option<&str> {
        let only = || {
            let mut series = self.encryption_series(now);
            series.next().filter(|_| series.next().is_none())
        };
        match job {
            Job::Sign => self.signer.as_deref(),
            Job::Encrypt => self.encrypter.as_deref().or_else(only),
            Job::Decrypt => self.decrypter.as_deref().or_else(only),
        }
    }

    /// The series so called, or else the one that the key so called belongs to.
    pub fn series_called(&self, name: &str) -> Option<&str> {
        let called = self.series.get_key_value(name).map(|(name, _)| name.as_str());
        called.or_else(|| Some(&self.by_kid.get(name)?.key.series))
    }

    pub fn generations(&self, series: &str) -> &[Arc<Member>] {
        self.series.get(series).map_or(&[], Vec::as_slice)
    }

    pub fn member(&self, kid: &str) -> Option<&Arc<Member>> {
        self.by_kid.get(kid)
    }

    /// The asymmetric keys with this algorithm.
    pub fn signing_with(&self, alg: SigAlg) -> &[Arc<Member>] {
        self.by_alg.get(&alg).map_or(&[], Vec::as_slice)
    }

    /// The key so called, or every key for a token that names none.
    pub fn with_kid(&self, kid: Option<&str>) -> &[Arc<Member>] {
        kid.map_or(&self.members, |kid| self.member(kid).map_or(&[], std::slice::from_ref))
    }

    pub fn current(&self, series: &str, job: Job, now: Time) -> Option<&Arc<Member>> {
        let usable = self.generations(series).iter().filter(|member| member.can(job));
        schedule::current(usable.map(|member| (member, member.key.schedule)), now)
    }

    pub fn default_signer(&self, now: Time) -> Option<&Arc<Member>> {
        self.current(self.signer.as_ref()?, Job::Sign, now)
    }

    pub fn state(&self, member: &Arc<Member>, now: Time) -> State {
        let (key, job) = (&member.key, member.main_job());
        match key.schedule {
            schedule if schedule.is_retired(now) => State::Retired,
            _ if !member.can(job) => State::Public,
            schedule if !schedule.has_begun(now) => State::Staged,
            _ if self.current(&key.series, job, now).is_some_and(|current| Arc::ptr_eq(current, member)) => {
                State::Active
            }
            _ => State::Retiring,
        }
    }

    /// What the key sets hold: the default signer, then the rest in file order.
    pub fn published(&self, now: Time) -> Vec<&Arc<Member>> {
        let shown = |member: &&Arc<Member>| match member.purpose {
            _ if member.jwk.is_none() => false,
            Use::Sig => !member.key.schedule.is_retired(now),
            // Nobody should encrypt to a key that is on its way out.
            Use::Enc => !matches!(self.state(member, now), State::Retiring | State::Retired),
        };
        let mut published: Vec<_> = self.members.iter().filter(shown).collect();
        let signer = self.default_signer(now);
        published.sort_by_key(|member| !signer.is_some_and(|signer| Arc::ptr_eq(signer, member)));
        published
    }

    /// When the next generation takes over from `member`.
    pub fn replaced_at(&self, member: &Member) -> Option<Time> {
        let peers = self.generations(&member.key.series).iter().filter(|peer| peer.can(member.main_job()));
        peers
            .filter_map(|peer| peer.key.schedule.active_from)
            .filter(|from| Some(*from) > member.key.schedule.active_from)
            .min()
    }

    /// The first moment from `now` on at which the default series cannot sign.
    pub fn signer_gap(&self, now: Time) -> Option<Time> {
        let usable = self.generations(self.signer.as_ref()?).iter().filter(|member| member.can(Job::Sign));
        schedule::first_gap(&usable.map(|member| member.key.schedule).collect::<Vec<_>>(), now)
    }

    pub fn next_change(&self, now: Time) -> Option<Time> {
        self.moments().filter(|moment| *moment > now).min()
    }

    /// Every scheduled moment, in no order.
    pub fn moments(&self) -> impl Iterator<Item = Time> {
        self.members.iter().flat_map(|member| member.key.schedule.moments())
    }
}
