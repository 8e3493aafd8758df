//! `jwksd export`.

use super::output::{self, Outcome, print};
use crate::base::clock;
use crate::base::finding::{Findings, Severity};
use crate::settings::Settings;
use crate::settings::routes::Document;
use crate::snapshot::Snapshot;

#[derive(clap::Args)]
pub struct Export {}

impl Export {
    pub fn run(self, settings: &Settings, warnings: Findings) -> Outcome {
        let now = clock::now();
        // Like a running service, this publishes a keystore that has lost its signer.
        let keyring = output::keyring(settings, warnings, Severity::Refuses, now)?;
        let snapshot = Snapshot::new(&keyring, settings, now);
        print(String::from_utf8_lossy(&snapshot.document(Document::AllKeys).body))
    }
}
