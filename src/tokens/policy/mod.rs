//! Who may do what: the clients and the trusted key sets of the policy file.

mod file;
mod grant;
mod key_set;
#[cfg(test)]
mod properties;

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use aws_lc_rs::constant_time::verify_slices_are_equal;

pub use self::file::SECRET_NOTE;
pub use self::grant::Approved;
use super::Failure;
use super::trust::KeySet;
use crate::base::finding::Findings;
use crate::base::text::Quoted;
use crate::base::time::Span;
use crate::jose::sha256;
use crate::snapshot::{Job, Keyring, review};

#[derive(Default)]
pub struct Policy {
    clients: HashMap<String, Client>,
    key_sets: Vec<Arc<KeySet>>,
    /// The series that any client names, with the job that it names them for.
    named: BTreeSet<(String, Job)>,
}

/// An empty list grants nothing.
pub struct Client {
    pub id: String,
    secrets: Vec<[u8; 32]>,
    may_issue: bool,
    may_verify: bool,
    audiences: Vec<String>,
    scopes: Vec<String>,
    /// Patterns. `None` is the client's own id alone.
    subjects: Option<Vec<String>>,
    claims: Vec<String>,
    /// Names, with values as JSON text.
    fixed_claims: Vec<(String, String)>,
    max_ttl: Option<Span>,
    /// `None` is the default signer alone.
    keys: Option<Vec<String>>,
    decrypt_keys: Vec<String>,
    key_sets: Vec<Arc<KeySet>>,
    issuer: Option<String>,
}

/// Someone whose credential has been checked.
#[derive(Clone, Copy)]
pub enum Caller<'a> {
    /// Holds the API token, or the keystore itself, and so every right.
    Operator,
    Client(&'a Client),
}

impl Policy {
    pub fn has_clients(&self) -> bool {
        !self.clients.is_empty()
    }

    /// Whether a caller may go by this name.
    pub fn knows(&self, name: &str) -> bool {
        name == Caller::OPERATOR || self.clients.contains_key(name)
    }

    pub fn authenticate(&self, id: &str, secret: &str) -> Option<&Client> {
        // Hashed before the look-up, so that an unknown id takes as long as a wrong secret.
        let digest = sha256(secret.as_bytes());
        let client = self.clients.get(id).filter(|_| !secret.is_empty())?;
        client.secrets.iter().any(|known| verify_slices_are_equal(known, &digest).is_ok()).then_some(client)
    }

    /// The two files change apart, so a name that the keystore lacks is only a warning. It grants nothing.
    pub fn review(&self, keyring: &Keyring) -> Findings {
        let mut findings = Findings::default();
        for (name, job) in &self.named {
            let generations = keyring.series_called(name).map_or(&[][..], |series| keyring.generations(series));
            if !generations.iter().any(|member| member.can(*job)) {
                let task = if *job == Job::Sign { "sign" } else { "decrypt" };
                findings.warn(format!(
                    "the policy names {}, and the keystore has no such key that can {task}",
                    Quoted(name)
                ));
            }
            review::names_a_generation(keyring, name)
                .into_iter()
                .for_each(|text| findings.warn(format!("the policy {text}")));
        }
        self.key_sets.iter().filter_map(|set| set.trouble()).for_each(|text| findings.warn(text));
        findings
    }
}

impl<'a> Caller<'a> {
    /// No client may have this id.
    const OPERATOR: &'static str = "IAM_API_TOKEN";

    /// For logs and metrics.
    pub fn name(self) -> &'a str {
        self.client().map_or(Self::OPERATOR, |client| &client.id)
    }

    /// Failed logins are only counted: anyone can cause those, and so could fill the log.
    pub fn log_refusal(self, failure: &Failure) {
        if let Failure::Forbidden(reason) | Failure::OAuth(_, reason) = failure {
            tracing::info!(message = "request refused", client = self.name(), reason);
        }
    }

    fn client(self) -> Option<&'a Client> {
        match self {
            Self::Operator => None,
            Self::Client(client) => Some(client),
        }
    }

    /// `None` stands for any audience.
    pub fn may_verify_for(self, audience: Option<&str>) -> Result<(), Failure> {
        self.may_verify()?;
        match audience {
            _ if self.client().is_none() => Ok(()),
            Some(audience) if self.has_audience(audience) => Ok(()),
            Some(audience) => Err(forbidden(format!("verify for the audience {}", Quoted(audience)), "audiences")),
            None => {
                Err(Failure::Forbidden("a client must give \"audience\"; \"any_audience\" needs the API token".into()))
            }
        }
    }

    pub fn may_verify(self) -> Result<(), Failure> {
        if self.client().is_none_or(|client| client.may_verify) { Ok(()) } else { Err(forbidden("verify", "may")) }
    }

    pub fn has_audience(self, audience: &str) -> bool {
        self.client().is_none_or(|client| client.audiences.iter().any(|own| own == audience))
    }

    pub fn key_sets(self, policy: &'a Policy) -> &'a [Arc<KeySet>] {
        self.client().map_or(&policy.key_sets, |client| &client.key_sets)
    }

    pub fn may_decrypt(self) -> bool {
        self.client().is_none_or(|client| !client.decrypt_keys.is_empty())
    }

    /// Whether it may sign, or decrypt, with this series.
    pub fn may_use(self, keyring: &Keyring, series: &str, job: Job) -> bool {
        let lists = |names: &[String]| names.iter().any(|name| keyring.series_called(name).unwrap_or(name) == series);
        match (self.client(), job) {
            (None, _) | (_, Job::Encrypt) => true,
            (Some(client), Job::Decrypt) => lists(&client.decrypt_keys),
            (Some(client), Job::Sign) => {
                client.keys.as_deref().map_or(keyring.signer.as_deref() == Some(series), lists)
            }
        }
    }

    /// The first series that its policy lists for signing.
    pub fn first_key(self) -> Option<&'a str> {
        Some(self.client()?.keys.as_ref()?.first()?)
    }
}

/// `member` is the part of the policy that would allow it.
pub fn forbidden(action: impl std::fmt::Display, member: &str) -> Failure {
    Failure::Forbidden(format!("this client may not {action}; see `{member}` in its policy"))
}
