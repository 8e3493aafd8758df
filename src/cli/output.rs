//! Results to standard output, and findings to standard error.

use std::fmt::Display;
use std::io::{ErrorKind, Write};

use crate::base::files::Sources;
use crate::base::finding::{Findings, Severity};
use crate::base::time::Time;
use crate::settings::Settings;
use crate::snapshot::{Keyring, review};
use crate::tokens::policy::Policy;

/// Why a command exits with 1.
pub struct Failed(pub Findings);

pub type Outcome<T = ()> = Result<T, Failed>;

impl Failed {
    pub fn because(reason: impl Display) -> Self {
        Self(Findings::refusal(reason.to_string()))
    }
}

impl From<Findings> for Failed {
    fn from(findings: Findings) -> Self {
        Self(findings)
    }
}

impl<E: std::error::Error> From<E> for Failed {
    fn from(error: E) -> Self {
        Self::because(error)
    }
}

/// Prints a result and a line end. A reader that has left, such as `head`, is no failure.
pub fn print(result: impl Display) -> Outcome {
    match writeln!(std::io::stdout(), "{result}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Failed::because(format!("cannot write to standard output: {error}")))
        }
        _ => Ok(()),
    }
}

/// In a command that goes on, even a fault is only a warning.
pub fn report(findings: &Findings, failed: bool) {
    let mut sorted: Vec<_> = findings.iter().collect();
    sorted.sort_by_key(|finding| finding.severity > Severity::Warning);
    for finding in sorted {
        let label = if failed && finding.severity > Severity::Warning { "error" } else { "warning" };
        let _ = writeln!(std::io::stderr(), "{label}: {}", finding.text);
    }
}

/// Fails if the findings reach `fatal`, and otherwise prints them as warnings.
pub fn judge(findings: Findings, fatal: Severity) -> Outcome {
    if findings.reach(fatal) {
        return Err(Failed(findings));
    }
    report(&findings, false);
    Ok(())
}

/// The keyring, for a command that needs no other file.
pub fn keyring(settings: &Settings, mut findings: Findings, fatal: Severity, now: Time) -> Outcome<Keyring> {
    let (keyring, warnings) = Keyring::load(settings, &mut Sources::default())?;
    findings.extend(warnings);
    findings.extend(review::at(&keyring, settings, now));
    judge(findings, fatal)?;
    Ok(keyring)
}

pub fn policy(settings: &Settings) -> Outcome<Policy> {
    let (policy, warnings) = Policy::load(settings, None, &mut Sources::default())?;
    report(&warnings, false);
    Ok(policy)
}
