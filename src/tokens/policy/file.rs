//! Reading the policy file. Whatever is unknown or doubtful is an error with its line, never a wider right.

use std::collections::{BTreeMap, HashMap};
use std::path::Path;
use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use toml::Spanned;

use super::key_set::KeySetEntry;
use super::{Caller, Client, Policy};
use crate::base::files::{Sources, folder_of};
use crate::base::finding::Findings;
use crate::base::text::{self, Quoted};
use crate::base::time::Span;
use crate::settings::{Settings, values};
use crate::snapshot::Job;
use crate::tokens::issue::OWN_CLAIMS;
use crate::tokens::trust::KeySet;

const CLIENT_LIMIT: usize = 10_000;
/// How `jwksd clients new` starts the line with the secret.
pub const SECRET_NOTE: &str = "# Secret, shown only this once:";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    client: Vec<Spanned<ClientEntry>>,
    #[serde(default)]
    key_set: Vec<Spanned<KeySetEntry>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct ClientEntry {
    id: String,
    secret_sha256: Vec<String>,
    may: Option<Vec<Right>>,
    audiences: Vec<String>,
    scopes: Vec<String>,
    subjects: Option<Vec<String>>,
    claims: Vec<String>,
    fixed_claims: BTreeMap<String, toml::Value>,
    max_ttl: Option<toml::Value>,
    keys: Option<Vec<String>>,
    decrypt_keys: Vec<String>,
    key_sets: Vec<String>,
    issuer: Option<String>,
}

#[derive(Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
enum Right {
    Issue,
    Verify,
}

impl Policy {
    /// With no policy file there are no clients and no key sets. `previous` hands on its cached remote keys.
    pub fn load(
        settings: &Settings,
        previous: Option<&Self>,
        sources: &mut Sources,
    ) -> Result<(Self, Findings), Findings> {
        let Some(path) = &settings.policy else { return Ok(Default::default()) };
        let place = format!("policy file {}", path.display());
        let refusal = |reason: String| Findings::refusal(format!("{place} {reason} (IAM_POLICY_LOCATION)"));
        let bytes = sources.read(path).map_err(|error| refusal(error.to_string()))?;
        let text = text::decode(&bytes).map_err(|error| refusal(error.to_string()))?;
        let (policy, findings) = Self::parse(&text, folder_of(path), settings, previous, sources);
        findings.within(&place).accept(policy)
    }

    pub fn parse(
        text: &str,
        folder: &Path,
        settings: &Settings,
        previous: Option<&Self>,
        sources: &mut Sources,
    ) -> (Self, Findings) {
        let file = match toml::from_str::<File>(text) {
            Ok(file) if file.client.len() <= CLIENT_LIMIT => file,
            Ok(_) => {
                return (
                    Self::default(),
                    Findings::refusal(format!("it has more than the limit of {CLIENT_LIMIT} clients")),
                );
            }
            Err(error) => return (Self::default(), Findings::refusal(describe(text, &error))),
        };
        let (mut policy, mut findings) = (Self::default(), Findings::default());
        let line_ends: Vec<usize> = text.match_indices('\n').map(|(at, _)| at).collect();
        let line = |at: usize| line_ends.partition_point(|end| *end < at) + 1;
        if text.contains(SECRET_NOTE) {
            findings.warn("it holds a secret as `jwksd clients new` printed it; delete that comment");
        }
        if text.trim().is_empty() {
            findings.warn("it is empty, so there are no clients and no key sets");
        }
        let mut by_name = HashMap::new();
        for entry in file.key_set {
            let (at, entry) = (line(entry.span().start), entry.into_inner());
            let (name, mut own) = (entry.name.clone(), Findings::default());
            let known = previous.and_then(|previous| previous.key_sets.iter().find(|set| set.name == name));
            let set = entry.build(folder, settings, known.map(Arc::as_ref), sources, &mut own).map(Arc::new);
            policy.key_sets.extend(set.clone());
            if by_name.insert(name.clone(), set).is_some() {
                own.refuse("another key set has this name");
            }
            findings.extend(own.within(&format!("line {at}: key set {}", Quoted(&name))));
        }
        for entry in file.client {
            let (at, mut own) = (line(entry.span().start), Findings::default());
            let client = entry.into_inner().build(&by_name, settings, &mut own);
            policy.named.extend(client.keys.iter().flatten().map(|name| (name.clone(), Job::Sign)));
            policy.named.extend(client.decrypt_keys.iter().map(|name| (name.clone(), Job::Decrypt)));
            let place = format!("line {at}: client {}", Quoted(&client.id));
            if policy.clients.insert(client.id.clone(), client).is_some() {
                own.refuse("another client has this id");
            }
            findings.extend(own.within(&place));
        }
        (policy, findings)
    }
}

/// The parser's own display quotes the line, and its type errors the value. Either may be a misplaced secret.
fn describe(text: &str, error: &toml::de::Error) -> String {
    let (line, column) = text::position(text, error.span().map_or(0, |span| span.start));
    let reason = match error.message().rsplit_once(", expected ") {
        Some((_, expected)) if !error.message().starts_with("unknown field") => {
            format!("expected {}", expected.replace("a sequence", "a list in [ ]"))
        }
        _ => error.message().replace("field", "member"),
    };
    let culprit = error.span().and_then(|span| text.get(span.start..)?.chars().next());
    let reason = if culprit.is_some_and(|c| "\u{a0}“”‘’„".contains(c)) {
        "TOML needs plain spaces and straight quotes".into()
    } else {
        reason
    };
    format!("line {line}, column {column}: {}", reason.replace(char::is_control, " "))
}

/// A duration in quotes, or plain seconds.
pub fn span(name: &str, value: Option<toml::Value>, findings: &mut Findings) -> Option<Span> {
    let text = match value? {
        toml::Value::String(text) => text,
        toml::Value::Integer(seconds) => seconds.to_string(),
        _ => String::new(),
    };
    values::positive_span(&text).map_err(|reason| findings.refuse(format!("{name} {reason}"))).ok()
}

impl ClientEntry {
    fn build(
        self,
        key_sets: &HashMap<String, Option<Arc<KeySet>>>,
        settings: &Settings,
        findings: &mut Findings,
    ) -> Client {
        if self.id.trim().is_empty() || self.id == Caller::OPERATOR {
            findings.refuse(format!("it needs an id, and one other than {}", Caller::OPERATOR));
        }
        let secrets: Vec<[u8; 32]> = self.secret_sha256.iter().filter_map(|hex| digest(hex.trim())).collect();
        if secrets.is_empty() || secrets.len() != self.secret_sha256.len() {
            findings
                .refuse("secret_sha256 must list SHA-256 digests of 64 hex digits, as `jwksd clients new` prints them");
        }
        let is_token = |scope: &String| {
            !scope.is_empty() && scope.bytes().all(|byte| byte.is_ascii_graphic() && !b"\"\\".contains(&byte))
        };
        if !self.scopes.iter().all(is_token) {
            findings.refuse("each of its scopes must be one word of ASCII (RFC 6749 section 3.3); list them apart");
        }
        let reserved = |name: &str| OWN_CLAIMS.contains(&name) || ["sub", "aud", "scope"].contains(&name);
        let fixed_names =
            self.fixed_claims.keys().filter(|name| reserved(name) || ["jti", "client_id"].contains(&name.as_str()));
        for name in self.claims.iter().filter(|name| reserved(name)).chain(fixed_names) {
            findings.refuse(format!("\"{name}\" cannot be in claims or fixed_claims: jwksd sets it, or subjects, audiences or scopes rule it"));
        }
        for name in self.key_sets.iter().filter(|name| !key_sets.contains_key(*name)) {
            findings.refuse(format!("key_sets names {}, and no [[key_set]] is called that", Quoted(name)));
        }
        if self.issuer.as_ref().is_some_and(|issuer| issuer.trim().is_empty()) {
            findings.refuse("its issuer is empty; remove it");
        }
        if self.audiences.iter().any(|audience| audience.trim().is_empty() || audience.contains('*')) {
            findings.warn("one of its audiences is empty or has a *, and audiences are matched exactly");
        }
        let may = self.may.unwrap_or(vec![Right::Issue]);
        if self.audiences.is_empty() && !may.is_empty() && self.decrypt_keys.is_empty() {
            findings.warn("it has no audiences, so it can neither issue nor verify");
        }
        let max_ttl = span("max_ttl", self.max_ttl, findings);
        if max_ttl > Some(settings.timing.max_token_lifetime) {
            findings.warn("its max_ttl is above IAM_MAX_TOKEN_LIFETIME, which holds");
        }
        Client {
            secrets,
            may_issue: may.contains(&Right::Issue),
            may_verify: may.contains(&Right::Verify),
            fixed_claims: self
                .fixed_claims
                .into_iter()
                .map(|(name, value)| (name, to_json(value).to_string()))
                .collect(),
            max_ttl,
            key_sets: self.key_sets.iter().filter_map(|name| key_sets.get(name)?.clone()).collect(),
            id: self.id,
            audiences: self.audiences,
            scopes: self.scopes,
            subjects: self.subjects,
            claims: self.claims,
            keys: self.keys,
            decrypt_keys: self.decrypt_keys,
            issuer: self.issuer,
        }
    }
}

fn digest(hex: &str) -> Option<[u8; 32]> {
    let digits: Vec<u8> =
        hex.chars().map(|digit| digit.to_digit(16).map(|value| value as u8)).collect::<Option<_>>()?;
    let (pairs, []) = digits.as_chunks() else { return None };
    pairs.iter().map(|[high, low]| high << 4 | low).collect::<Vec<u8>>().try_into().ok()
}

fn to_json(value: toml::Value) -> Value {
    match value {
        toml::Value::String(text) => json!(text),
        toml::Value::Integer(number) => json!(number),
        toml::Value::Float(number) => json!(number),
        toml::Value::Boolean(flag) => json!(flag),
        toml::Value::Datetime(time) => json!(time.to_string()),
        toml::Value::Array(items) => items.into_iter().map(to_json).collect(),
        toml::Value::Table(members) => members.into_iter().map(|(name, value)| (name, to_json(value))).collect(),
    }
}
