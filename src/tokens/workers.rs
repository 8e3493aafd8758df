//! Where cryptography is done: on the spot, in the pool, or in a hardware module.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use super::Failure;
use super::pool::{Pool, is_quick};
use crate::base::finding::{Findings, Severity};
use crate::base::text::Quoted;
use crate::base::time::Time;
use crate::hardware::{HardwareError, Module};
use crate::jose::CryptoError;
use crate::jose::alg::SigAlg;
use crate::jose::jws::Unsigned;
use crate::keystore::Key;
use crate::settings::Settings;
use crate::snapshot::Keyring;

/// One session each. A module's time goes in waiting, not in our cores.
const MODULE_THREADS: usize = 8;
const MODULE_QUEUE: usize = 256;
const MODULE_PATIENCE: Duration = Duration::from_secs(3);

pub struct Workers {
    pub pool: Pool,
    module: &'static Module,
    /// The module has threads of its own, so when it hangs no other key waits.
    module_pool: Pool,
    /// By thumbprint, how the last signature of each hardware key went.
    outcomes: Mutex<BTreeMap<String, Result<(), String>>>,
}

impl Workers {
    pub fn start(settings: &Settings) -> io::Result<Self> {
        let threads = if settings.pkcs11.module.is_some() { MODULE_THREADS } else { 1 };
        let (pool, module_pool) = (Pool::start()?, Pool::unbatched(threads, MODULE_QUEUE)?);
        Ok(Self { pool, module: Module::new(&settings.pkcs11), module_pool, outcomes: Mutex::default() })
    }

    fn outcomes(&self) -> MutexGuard<'_, BTreeMap<String, Result<(), String>>> {
        self.outcomes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub async fn sign(&self, key: &Arc<Key>, alg: SigAlg, token: Unsigned) -> Result<String, Failure> {
        let own = key.clone();
        if key.pkcs11.is_none() {
            let sign =
                move || own.material.sign(alg, token.signing_input()).map(|signature| token.with_signature(&signature));
            return Ok(self.pool.run(is_quick(key.kind()), sign).await??);
        }
        let module = self.module;
        let sign = move || {
            let (uri, public) = own.pkcs11.as_ref().zip(own.material.public())?;
            Some(module.sign(uri, public, alg, token.signing_input()).map(|signature| token.with_signature(&signature)))
        };
        let outcome = match tokio::time::timeout(MODULE_PATIENCE, self.module_pool.run(false, sign)).await {
            Ok(answer) => answer?.ok_or(CryptoError)?,
            Err(_) => Err(HardwareError::Timeout(MODULE_PATIENCE)),
        };
        self.outcomes().insert(key.thumbprint.clone(), outcome.as_ref().map(drop).map_err(ToString::to_string));
        outcome.map_err(|error| Failure::Unavailable(format!("key {} cannot sign: {error}", Quoted(&key.kid))))
    }

    /// Tries each hardware key that has not signed yet or last failed to, so that a staged key which is missing from the
    /// token shows before its day comes. What is signed is not a JWT.
    pub async fn probe(&self, keyring: &Keyring, now: Time) {
        self.outcomes()
            .retain(|thumbprint, _| keyring.members.iter().any(|member| member.key.thumbprint == *thumbprint));
        for member in
            keyring.members.iter().filter(|member| member.key.pkcs11.is_some() && !member.key.schedule.is_retired(now))
        {
            let has_signed = self.outcomes().get(&member.key.thumbprint) == Some(&Ok(()));
            if let Some(alg) = member.sig_alg.filter(|_| !has_signed) {
                let _ = self.sign(&member.key, alg, Unsigned::new("probe", "")).await;
            }
        }
    }

    pub fn review(&self, keyring: &Keyring, now: Time) -> Findings {
        let (outcomes, mut findings) = (self.outcomes(), Findings::default());
        for key in keyring.members.iter().map(|member| &member.key).filter(|key| !key.schedule.is_retired(now)) {
            if let Some(Err(reason)) = outcomes.get(&key.thumbprint) {
                let severity =
                    if keyring.signer.as_ref() == Some(&key.series) { Severity::FailsCheck } else { Severity::Warning };
                findings.add(
                    severity,
                    format!("{} {reason}", key.kid),
                    format!("{key} is in a hardware module and cannot sign: {reason}"),
                );
            }
        }
        findings
    }
}
