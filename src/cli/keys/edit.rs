//! What all edits share: lock, change, judge, save, tell.

use tokio::signal::unix::{SignalKind, signal};

use crate::base::clock;
use crate::base::finding::Findings;
use crate::base::time::{Span, Time};
use crate::cli::output::{self, Failed, Outcome, print};
use crate::editing::file::{Expect, OpenKeystore};
use crate::editing::{COMMENTS, Draft, EditError, Edited};
use crate::hardware::Module;
use crate::keystore::place;
use crate::keystore::sealing::Seal;
use crate::settings::Settings;

/// How soon `maintain --loop` notices an edit by someone else.
const LONGEST_PAUSE: Span = Span::seconds(60);

pub struct Editor<'a> {
    settings: &'a Settings,
    dry_run: bool,
    module: &'static Module,
}

impl<'a> Editor<'a> {
    pub fn new(settings: &'a Settings, dry_run: bool) -> Self {
        Self { settings, dry_run, module: Module::new(&settings.pkcs11) }
    }

    pub fn run(&self, expect: Expect, change: impl Fn(&mut Draft<'_>) -> Result<(), EditError>) -> Outcome {
        self.tell(&self.apply(expect, change)?)
    }

    pub fn apply(&self, expect: Expect, change: impl Fn(&mut Draft<'_>) -> Result<(), EditError>) -> Outcome<Edited> {
        let (file, document) = OpenKeystore::open(self.settings, expect, self.dry_run)?;
        let attempt = |is_rehearsal| -> Outcome<Edited> {
            // The clock is read once the lock is ours, since the wait may have been long.
            let mut draft =
                Draft::new(document.clone(), self.settings, clock::now()).with_module(self.module, is_rehearsal);
            change(&mut draft)?;
            Ok(draft.finish()?)
        };
        // A key that was generated in a token cannot be taken back, so an edit that will be refused must not get that far.
        if self.settings.pkcs11.module.is_some() && !self.dry_run {
            attempt(true)?;
        }
        let mut edited = attempt(self.dry_run)?;
        if let Some(document) = &edited.document {
            file.save(document, file.seal.as_ref())?;
        }
        edited.warnings.extend(file.warnings.clone());
        let place = place(&self.settings.keystore);
        edited.story.push(match &edited.document {
            None => format!("Nothing to change in the {place}."),
            Some(_) if self.dry_run => "Dry run: nothing was changed.".into(),
            Some(_) if file.is_new() => format!("Created the {place}."),
            Some(_) => format!("Saved the {place}."),
        });
        Ok(edited)
    }

    /// `None` unseals.
    pub fn reseal(&self, seal: Option<Seal>) -> Outcome {
        let (file, document) = OpenKeystore::open(self.settings, Expect::Existing, self.dry_run)?;
        let (place, state) = (place(&self.settings.keystore), if seal.is_some() { "sealed" } else { "plain text" });
        if file.seal == seal && (seal.is_none() || file.warnings == Findings::default()) {
            return print(format_args!("The {place} is {state} already."));
        }
        if document.had_comments {
            return Err(Failed::because(COMMENTS));
        }
        file.save(&document, seal.as_ref())?;
        match (self.dry_run, &seal) {
            (true, _) => print(format_args!("Dry run: the {place} would be {state}; nothing was changed.")),
            (_, Some(_)) => print(format_args!(
                "The {place} is sealed. Servers need the same IAM_KEY_STORE_PASSPHRASE; earlier copies stay as they were."
            )),
            (_, None) => print(format_args!("The {place} is plain text now.")),
        }
    }

    fn tell(&self, edited: &Edited) -> Outcome {
        let timing = &self.settings.timing;
        edited.story.iter().try_for_each(print)?;
        print(format_args!(
            "\nThis went by the following, which must be the server's settings:\n  IAM_KEY_PUBLISH_LEAD     {} (the cache \
             time is {})\n  IAM_MAX_TOKEN_LIFETIME   {}\n  IAM_CLOCK_SKEW           {}\n  IAM_KEY_ROTATION_PERIOD  {}",
            timing.lead,
            self.settings.site.cache_control.cache_time,
            timing.max_token_lifetime,
            timing.skew,
            timing.rotation_period
        ))?;
        output::report(&edited.warnings, false);
        Ok(())
    }

    pub fn maintain(&self, names: &[String], repeat: bool) -> Outcome {
        let round = |is_first: bool| -> Outcome<Option<Time>> {
            let edited = self.apply(Expect::Existing, |draft| match names {
                [] => draft.maintain(None),
                _ => names.iter().try_for_each(|name| draft.maintain(Some(name))),
            })?;
            if is_first || edited.document.is_some() {
                self.tell(&edited)?;
            }
            Ok(edited.next_change)
        };
        if !repeat || self.dry_run {
            return round(true).map(drop);
        }
        tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
            let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
            let mut next_change = round(true)?;
            loop {
                let pause = next_change.map_or(LONGEST_PAUSE, |next| (next - clock::now()).min(LONGEST_PAUSE));
                tokio::select! {
                    () = tokio::time::sleep(pause.to_duration()) => {}
                    _ = terminate.recv() => return Ok(()),
                    _ = interrupt.recv() => return Ok(()),
                }
                // A file that is broken for a while must not end the rotation for good.
                next_change = round(false).unwrap_or_else(|Failed(faults)| {
                    output::report(&faults, true);
                    None
                });
            }
        })
    }
}
