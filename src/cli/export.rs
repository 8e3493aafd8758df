//! `jwksd export`.

use std::io::{self, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::output::{self, Failed, Outcome, print};
use crate::base::clock;
use crate::base::files::folder_of;
use crate::base::finding::{Findings, Severity};
use crate::settings::Settings;
use crate::settings::routes::Document;
use crate::snapshot::Snapshot;

#[derive(clap::Args)]
pub struct Export {
    /// Write the key sets and discovery into this folder, to be served at the base URL
    #[arg(long)]
    dir: Option<PathBuf>,
}

impl Export {
    pub fn run(self, settings: &Settings, warnings: Findings) -> Outcome {
        let now = clock::now();
        // Like a running service, this publishes a keystore that has lost its signer.
        let keyring = output::keyring(settings, warnings, Severity::Refuses, now)?;
        // Only discovery depends on the policy.
        let has_clients = self.dir.is_some() && output::policy(settings)?.has_clients();
        let snapshot = Snapshot::new(&keyring, settings, has_clients, now);
        let Some(dir) = self.dir else {
            return print(String::from_utf8_lossy(&snapshot.document(Document::AllKeys).body));
        };

        let mut files: Vec<_> =
            settings.site.routes.documents().map(|(path, document)| (dir.join(&path[1..]), document)).collect();
        files.dedup();
        let places = [settings.keystore.canonicalize()?, folder_of(&settings.keystore).canonicalize()?];
        if dir.canonicalize().is_ok_and(|dir| places.iter().any(|place| place.starts_with(&dir))) {
            return Err(Failed::because(
                "the keystore lies inside --dir, and would be uploaded with it; choose another folder",
            ));
        }
        for (path, document) in files {
            write(&path, &snapshot.document(document).body).map_err(|error| {
                Failed::because(format!(
                    "cannot write {}: {error} (no path may be both a file and a folder)",
                    path.display()
                ))
            })?;
            print(format_args!("Wrote {}", path.display()))?;
        }
        let site = &settings.site;
        print(format_args!(
            "Serve them at {}/ as application/json, with Cache-Control: {}",
            site.base_url, site.cache_control.header
        ))?;
        print(
            "Upload right after each edit of the keystore: a new key's lead counts from the edit, not from the upload.",
        )?;
        match keyring.next_change(now) {
            Some(next) => {
                print(format_args!("Export again after the next scheduled change: {next}, {}.", next.relative_to(now)))
            }
            None => Ok(()),
        }
    }
}

/// A web server that reads the folder never sees half a file.
fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    std::fs::create_dir_all(folder_of(path))?;
    let mut file =
        tempfile::Builder::new().permissions(PermissionsExt::from_mode(0o644)).tempfile_in(folder_of(path))?;
    file.write_all(content)?;
    file.as_file().sync_all()?;
    file.persist(path)?;
    Ok(())
}
