//! A `[[key_set]]` of the policy file.

use std::path::{Path, PathBuf};

use serde::Deserialize;

use super::file::span;
use crate::base::files::Sources;
use crate::base::finding::Findings;
use crate::base::text;
use crate::base::time::Span;
use crate::jose::alg::SigAlg;
use crate::keystore::foreign;
use crate::settings::{Settings, values};
use crate::tokens::trust::{Address, KeySet, Origin, Remote, Source, roots};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct KeySetEntry {
    pub name: String,
    issuer: Option<String>,
    jwks_uri: Option<String>,
    jwks_file: Option<String>,
    algorithms: Vec<String>,
    ca_file: Option<String>,
    refetch_interval: Option<toml::Value>,
}

impl KeySetEntry {
    /// Touches no network. `known` is the set of this name that is in service.
    pub fn build(
        self,
        folder: &Path,
        settings: &Settings,
        known: Option<&KeySet>,
        sources: &mut Sources,
        findings: &mut Findings,
    ) -> Option<KeySet> {
        let parse = |name: &String| {
            values::algorithm(name).map_err(|why| findings.refuse(format!("each of its algorithms {why}"))).ok()
        };
        let algorithms: Vec<SigAlg> = self.algorithms.iter().filter_map(parse).collect();
        if self.algorithms.is_empty() {
            findings.refuse("algorithms must list at least one, such as [\"RS256\"]");
        }
        if self.jwks_file.is_none() && algorithms.iter().any(|alg| alg.kind().is_symmetric()) {
            findings.refuse("HS algorithms need a shared secret, which only a jwks_file can hold");
        }
        if self.issuer.as_ref().is_some_and(|issuer| issuer.trim().is_empty()) {
            findings.refuse("its issuer is empty; give the issuer's \"iss\"");
        }
        if self.issuer.as_ref() == Some(&settings.site.issuer) {
            findings.warn("it is never used: tokens of our own issuer are checked against the keystore alone");
        }
        let interval = span("refetch_interval", self.refetch_interval.clone(), findings).unwrap_or(Span::seconds(60));
        let source = match (&self.jwks_file, &self.jwks_uri) {
            (Some(_), Some(_)) => Err("it has both jwks_file and jwks_uri; keep one".into()),
            (Some(_), None) if self.ca_file.is_some() => Err("ca_file is for remote sets; remove it".into()),
            (Some(file), None) => local(folder, file, sources, findings),
            (None, _) => {
                let origin = self.origin(folder, interval, sources);
                origin.map(|origin| Source::Remote(Remote::new(&self.name, origin, known.and_then(KeySet::remote))))
            }
        };
        let source = source.map_err(|reason| findings.refuse(reason)).ok()?;
        Some(KeySet { name: self.name, issuer: self.issuer, algorithms, source })
    }

    fn origin(&self, folder: &Path, interval: Span, sources: &mut Sources) -> Result<Origin, String> {
        let secure = |name: &str, url: Result<values::WebUrl, String>| match url {
            Ok(url) if url.is_exposed() => {
                Err(format!("{name} must be https; plain HTTP is for loopback addresses only"))
            }
            url => url.map_err(|reason| format!("{name} {reason}")),
        };
        let address = match (&self.jwks_uri, &self.issuer) {
            (Some(uri), _) => Address::Keys(secure("jwks_uri", values::url(uri))?.parsed),
            (None, Some(issuer)) => {
                Address::Discovery(secure("to be found by discovery, its issuer", values::base_url(issuer))?)
            }
            (None, None) => return Err("it needs jwks_uri, jwks_file, or an issuer to discover".into()),
        };
        let mut read_roots = |file: &String| {
            let (path, bytes) = read("ca_file", folder, file, sources)?;
            let pem = text::decode(&bytes).ok().filter(|pem| !roots(pem).is_empty());
            pem.map(|pem| pem.to_string()).ok_or_else(|| format!("ca_file {} holds no PEM certificate", path.display()))
        };
        Ok(Origin {
            address,
            roots: self.ca_file.as_ref().map(&mut read_roots).transpose()?,
            refetch_interval: interval.to_duration(),
        })
    }
}

fn read(
    member: &str,
    folder: &Path,
    location: &str,
    sources: &mut Sources,
) -> Result<(PathBuf, crate::jose::SecretBytes), String> {
    let path = folder.join(values::location(location).map_err(|reason| format!("{member} {reason}"))?);
    let bytes = sources.read(&path).map_err(|error| format!("{member} {} {error}", path.display()))?;
    Ok((path, bytes))
}

fn local(folder: &Path, location: &str, sources: &mut Sources, findings: &mut Findings) -> Result<Source, String> {
    let (path, bytes) = read("jwks_file", folder, location, sources)?;
    let (keys, warnings) =
        foreign::read(&bytes, true).map_err(|error| format!("jwks_file {} {error}", path.display()))?;
    findings.extend(warnings);
    if keys.is_empty() {
        findings.warn(format!("jwks_file {} has no usable key", path.display()));
    }
    Ok(Source::File(keys.into()))
}
