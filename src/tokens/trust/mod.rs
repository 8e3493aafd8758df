//! The key sets of other issuers.

mod cache;
mod fetch;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use url::Url;

use self::cache::Cache;
pub use self::fetch::roots;
use crate::base::text::Quoted;
use crate::jose::alg::SigAlg;
use crate::keystore::Key;
use crate::settings::values::WebUrl;

pub type Keys = Arc<[Arc<Key>]>;

pub struct KeySet {
    pub name: String,
    /// `None` vouches for any issuer but our own.
    pub issuer: Option<String>,
    pub algorithms: Vec<SigAlg>,
    pub source: Source,
}

pub enum Source {
    File(Keys),
    Remote(Arc<Remote>),
}

/// Where keys are fetched from. It comes from the policy file, and never from a token.
#[derive(PartialEq)]
pub struct Origin {
    pub address: Address,
    /// PEM certificates to trust in place of the system's.
    pub roots: Option<String>,
    pub refetch_interval: Duration,
}

#[derive(PartialEq)]
pub enum Address {
    Keys(Url),
    Discovery(WebUrl),
}

impl KeySet {
    pub fn remote(&self) -> Option<&Arc<Remote>> {
        if let Source::Remote(remote) = &self.source { Some(remote) } else { None }
    }

    /// Why the last fetch failed, if it did.
    pub fn trouble(&self) -> Option<String> {
        Some(format!("key set {} cannot be fetched: {}", Quoted(&self.name), self.remote()?.cache().error()?))
    }
}

/// Fetched when a token first needs it, so a dead remote never delays the start.
pub struct Remote {
    name: String,
    origin: Origin,
    cache: Mutex<Cache>,
    /// Held by the one fetch in flight.
    fetching: Arc<tokio::sync::Mutex<()>>,
}

/// How many fetches had ended when the cache was looked at.
#[derive(Clone, Copy)]
pub struct Seen(u64);

impl Remote {
    /// `old` is what served under this name before a reload. It hands on its keys, unless they came from elsewhere.
    pub fn new(name: &str, origin: Origin, old: Option<&Arc<Self>>) -> Arc<Self> {
        let mut cache = Cache::new(origin.refetch_interval);
        match old {
            Some(old) if old.origin == origin => return old.clone(),
            Some(old) if (&old.origin.address, &old.origin.roots) == (&origin.address, &origin.roots) => {
                cache.inherit(&old.cache())
            }
            _ => {}
        }
        Arc::new(Self { name: name.to_owned(), origin, cache: Mutex::new(cache), fetching: Arc::default() })
    }

    fn cache(&self) -> MutexGuard<'_, Cache> {
        self.cache.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The keys that may be used without waiting. In an outage those are the last good ones, and the remote is tried
    /// again on the side.
    pub fn at_hand(self: &Arc<Self>) -> (Option<Keys>, Seen) {
        let (cache, now) = (self.cache(), Instant::now());
        let (keys, seen) = (cache.at_hand(now), Seen(cache.fetches));
        if keys.is_some() && !cache.is_fresh(now) && cache.may_fetch(now) && self.fetching.try_lock().is_ok() {
            tokio::spawn(self.clone().refresh(seen));
        }
        (keys, seen)
    }

    /// The keys after a fetch, or `None` if it is too soon for one or there are none. Callers that wait together share
    /// one fetch.
    pub async fn refresh(self: Arc<Self>, seen: Seen) -> Option<Keys> {
        let turn = self.fetching.clone().lock_owned().await;
        if self.cache().fetches == seen.0 {
            let known_uri = self.cache().begin_fetch(Instant::now())?;
            let remote = self.clone();
            // A task of its own, so that the fetch outlives a caller who hangs up.
            let fetch = tokio::spawn(async move {
                let outcome = fetch::fetch(&remote.origin, known_uri).await;
                match &outcome {
                    Ok(fetched) if fetched.keys.is_empty() || fetched.keys.iter().any(|key| key.kind().is_weak()) => {
                        tracing::warn!(
                            key_set = remote.name,
                            remarks = fetched.remarks,
                            "fetched a weak key, or no usable one"
                        );
                    }
                    Ok(fetched) => tracing::info!(
                        key_set = remote.name,
                        keys = fetched.keys.len(),
                        remarks = fetched.remarks,
                        "fetched"
                    ),
                    Err(reason) => tracing::info!(key_set = remote.name, reason, "fetch failed"),
                }
                remote.cache().record(outcome, Instant::now());
                drop(turn);
            });
            fetch.await.ok()?;
        }
        self.cache().at_hand(Instant::now())
    }
}
