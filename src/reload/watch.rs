//! File events. They only make a reload quick; the poll is what makes it certain.

use std::collections::BTreeSet;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::mpsc::SyncSender;

use notify::{Config, Event, EventKindMask, RecommendedWatcher, RecursiveMode, Watcher};

use crate::base::files::folder_of;

#[derive(Default)]
pub struct Watch {
    files: BTreeSet<PathBuf>,
    watcher: Option<RecommendedWatcher>,
    warned: bool,
}

impl Watch {
    /// Watches the folders of `files` and of their link targets, since a file that is renamed over or reached through a
    /// swapped link is a new file. Each event that may concern them is sent to `wake`.
    pub fn follow<'a>(&mut self, files: impl Iterator<Item = &'a Path>, wake: &SyncSender<()>) {
        let files: BTreeSet<PathBuf> =
            files.flat_map(|file| [Ok(file.to_owned()), file.canonicalize()]).flatten().collect();
        if files == self.files {
            return;
        }
        self.watcher = None;
        match start(&files, wake.clone()) {
            Ok(watcher) => self.watcher = Some(watcher),
            Err(_) if self.warned => {}
            Err(error) => {
                self.warned = true;
                tracing::warn!("no file events ({error}); changes are found every IAM_RELOAD_POLL");
            }
        }
        self.files = files;
    }
}

fn start(files: &BTreeSet<PathBuf>, wake: SyncSender<()>) -> notify::Result<RecommendedWatcher> {
    let names: BTreeSet<OsString> = files.iter().filter_map(|file| Some(file.file_name()?.to_owned())).collect();
    // Kubernetes updates a volume by swapping its "..data" link.
    let concerns = move |path: &PathBuf| path.file_name().is_some_and(|name| names.contains(name) || name == "..data");
    let on_event = move |event: notify::Result<Event>| {
        if event.is_ok_and(|event| event.need_rescan() || event.paths.iter().any(&concerns)) {
            let _ = wake.try_send(());
        }
    };
    // Linux says when a writer has closed the file. Its single writes are left out: they would show half a file, and a
    // log in the same folder makes thousands. Reads are left out everywhere, or the service would wake itself.
    let writes = if cfg!(target_os = "linux") { EventKindMask::ACCESS_CLOSE } else { EventKindMask::MODIFY_DATA };
    let kinds = writes | EventKindMask::CREATE | EventKindMask::REMOVE | EventKindMask::MODIFY_NAME;
    let mut watcher = RecommendedWatcher::new(on_event, Config::default().with_event_kinds(kinds))?;
    for folder in files.iter().map(|file| folder_of(file)).filter(|folder| folder.is_dir()) {
        watcher.watch(folder, RecursiveMode::NonRecursive)?;
    }
    Ok(watcher)
}
