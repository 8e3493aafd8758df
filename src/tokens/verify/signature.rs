//! Finding the key that signed a token: first the key sets, by issuer, and then the keys, by what they say.

use std::sync::Arc;

use tokio::task::JoinSet;

use crate::base::text::Quoted;
use crate::jose::alg::{Curve, Kind};
use crate::jose::jws::{Jws, Signed};
use crate::keystore::Key;
use crate::tokens::policy::Caller;
use crate::tokens::select::{Demand, Offer};
use crate::tokens::trust::{KeySet, Source};
use crate::tokens::{Context, Failure, Verdict};

pub async fn check(context: Context<'_>, caller: Caller<'_>, jws: &Arc<Jws>) -> Result<Signed, Failure> {
    let mut search = Search { context, jws, tried_any: false };
    if jws.claimed_issuer.as_ref() == Some(&context.settings.site.issuer) {
        return search.keystore().await?.ok_or_else(|| search.failure(&[]));
    }
    let vouches = |set: &&Arc<KeySet>| set.issuer.is_none() || set.issuer == jws.claimed_issuer;
    let mut sets: Vec<_> = caller.key_sets(context.policy).iter().filter(vouches).collect();
    if sets.is_empty() {
        return Err(Verdict::UntrustedIssuer.because("none of the caller's key sets is for the token's \"iss\""));
    }
    sets.retain(|set| set.algorithms.contains(&jws.alg));
    if sets.is_empty() {
        return Err(Verdict::AlgorithmNotAllowed
            .because(format!("{} is not among the algorithms of this issuer's key sets", jws.alg)));
    }
    search.key_sets(&sets).await?.ok_or_else(|| search.failure(&sets))
}

struct Search<'a> {
    context: Context<'a>,
    jws: &'a Arc<Jws>,
    tried_any: bool,
}

impl Search<'_> {
    async fn keystore(&mut self) -> Result<Option<Signed>, Failure> {
        if self.jws.alg.kind().is_symmetric() {
            return Err(Verdict::AlgorithmNotAllowed
                .because("a shared secret never verifies our issuer, since others hold it too"));
        }
        let (Context { keyring, now, .. }, kid, demand) =
            (self.context, self.jws.kid.as_deref(), Demand::Verify(self.jws.alg));
        let unretired = keyring.with_kid(kid).iter().filter(|member| !member.key.schedule.is_retired(now));
        self.attempt(
            unretired
                .filter(|member| Offer::ours(member, demand).fits(demand, kid))
                .map(|member| member.key.clone())
                .collect(),
        )
        .await
    }

    /// All that is at hand is tried before any fetch, and fetches run side by side, so a slow remote delays only the
    /// tokens that no other set can verify.
    async fn key_sets(&mut self, sets: &[&Arc<KeySet>]) -> Result<Option<Signed>, Failure> {
        let mut lacking = Vec::new();
        for set in sets {
            let (keys, remote) = match &set.source {
                Source::File(keys) => (Some(keys.clone()), None),
                Source::Remote(remote) => {
                    let (keys, seen) = remote.at_hand();
                    (keys, Some((remote.clone(), seen)))
                }
            };
            let candidates = self.fitting(keys.as_deref().unwrap_or_default());
            let has_the_kid = self.jws.kid.is_some() && candidates.iter().any(|key| key.kid_given);
            if let Some(signed) = self.attempt(candidates).await? {
                return Ok(Some(signed));
            }
            lacking.extend(remote.filter(|_| !has_the_kid));
        }
        let mut fetches: JoinSet<_> = lacking.into_iter().map(|(remote, seen)| remote.refresh(seen)).collect();
        while let Some(keys) = fetches.join_next().await {
            if let Some(signed) = self.attempt(self.fitting(&keys.ok().flatten().unwrap_or_default())).await? {
                return Ok(Some(signed));
            }
        }
        Ok(None)
    }

    fn fitting(&self, keys: &[Arc<Key>]) -> Vec<Arc<Key>> {
        keys.iter()
            .filter(|key| Offer::theirs(key).fits(Demand::Verify(self.jws.alg), self.jws.kid.as_deref()))
            .cloned()
            .collect()
    }

    async fn attempt(&mut self, keys: Vec<Arc<Key>>) -> Result<Option<Signed>, Failure> {
        self.tried_any |= !keys.is_empty();
        let is_slow = |key: &Arc<Key>| {
            matches!(key.kind(), Kind::Ec(Curve::P384 | Curve::P521 | Curve::Secp256k1) | Kind::Rsa { bits: 4097.. })
        };
        let (quick, jws) = (keys.len() <= 2 && !keys.iter().any(is_slow), self.jws.clone());
        self.context.workers.pool.run(quick, move || keys.iter().find_map(|key| jws.verify(&key.material))).await
    }

    fn failure(&self, sets: &[&Arc<KeySet>]) -> Failure {
        if self.tried_any {
            return Verdict::BadSignature.because("the signature does not match the token");
        }
        let kid = self.jws.kid.as_ref().map(|kid| format!(" and kid {}", Quoted(kid))).unwrap_or_default();
        let outage = if sets.iter().any(|set| set.trouble().is_some()) {
            ", and the issuer's keys cannot be fetched"
        } else {
            ""
        };
        Verdict::UnknownKey.because(format!("no trusted key fits {}{kid}{outage}", self.jws.alg))
    }
}
