//! What the status page shows: which key signs now, what changes next, and whether anything is wrong.

use askama::Template;

use crate::base::finding::Severity;
use crate::base::time::{Span, Time};
use crate::jose::alg::Use;
use crate::reload::{Health, State};
use crate::settings::Settings;
use crate::settings::routes::Document;
use crate::snapshot::listing::Row;
use crate::snapshot::{Keyring, Member};

#[derive(Template)]
#[template(path = "page.html")]
pub struct Page<'a> {
    issuer: &'a str,
    now: Time,
    etag: &'a str,
    cache_control: &'a str,
    lead: Span,
    signer: Option<&'a Member>,
    errors: Vec<String>,
    warnings: Vec<String>,
    changes: Vec<Change<'a>>,
    window: Window,
    keys: Vec<KeyLine<'a>>,
}

struct Change<'a> {
    at: Time,
    kid: &'a str,
    what: &'static str,
}

struct KeyLine<'a> {
    row: Row<'a>,
    kind: String,
    bars: Vec<Bar>,
}

/// Positions are percentages of the window.
struct Bar {
    state: &'static str,
    left: f64,
    width: f64,
}

/// The stretch of time that the bars cover: a little of the past, and all that is scheduled.
struct Window {
    start: Time,
    end: Time,
}

impl Window {
    fn around(keyring: &Keyring, now: Time) -> Self {
        let ahead = keyring
            .moments()
            .filter(|moment| *moment > now)
            .max()
            .map_or(Span::days(1), |last| last - now)
            .as_seconds();
        Self { start: now + Span::seconds(-(ahead / 4).max(1)), end: now + Span::seconds(ahead + (ahead / 6).max(1)) }
    }

    fn position(&self, time: Time) -> f64 {
        let seconds = |time: Time| (time - self.start).as_seconds() as f64;
        (seconds(time) / seconds(self.end) * 100.0).clamp(0.0, 100.0)
    }

    fn bars(&self, keyring: &Keyring, member: &Member) -> Vec<Bar> {
        let schedule = member.key.schedule;
        let (added, end) = (schedule.added.unwrap_or(self.start), schedule.retire_at.unwrap_or(self.end));
        let (from, until) =
            (schedule.active_from.unwrap_or(added), keyring.replaced_at(member).map_or(end, |until| until.min(end)));
        let phases = match member.can(member.main_job()) {
            true => vec![("staged", added, from), ("active", from, until), ("retiring", until, end)],
            false => vec![("public", added, end)],
        };
        let bars = phases.into_iter().map(|(state, from, to)| (state, self.position(from), self.position(to)));
        bars.filter(|(_, left, right)| right > left)
            .map(|(state, left, right)| Bar { state, left, width: right - left })
            .collect()
    }
}

impl<'a> Page<'a> {
    pub fn new(settings: &'a Settings, state: &'a State, health: &Health, now: Time) -> Self {
        let keyring = &*state.loaded.keyring;
        let window = Window::around(keyring, now);
        let lines = keyring.rows(now).into_iter().zip(&keyring.members);
        let keys = lines
            .map(|(row, member)| KeyLine {
                row,
                kind: member.key.kind().to_string(),
                bars: window.bars(keyring, member),
            })
            .collect();
        let mut changes = Vec::new();
        for member in &keyring.members {
            let begins = if member.purpose == Use::Sig { "starts signing" } else { "takes over encryption" };
            for (at, what) in [(member.key.schedule.active_from, begins), (member.key.schedule.retire_at, "retires")] {
                changes.extend(at.filter(|at| *at > now).map(|at| Change { at, kid: &member.key.kid, what }));
            }
        }
        changes.sort_by_key(|change| change.at);
        changes.truncate(3);
        let texts = |is_error: bool| {
            let findings =
                health.findings.iter().filter(move |finding| (finding.severity > Severity::Warning) == is_error);
            findings.map(|finding| finding.text.clone())
        };
        let refused = health
            .reload_error()
            .map(|error| format!("Reload refused, so the last good content is in service: {error}"));
        Self {
            issuer: &settings.site.issuer,
            now,
            etag: &state.snapshot.document(Document::AllKeys).etag,
            cache_control: &settings.site.cache_control.header,
            lead: settings.timing.lead,
            signer: keyring.default_signer(now).map(AsRef::as_ref),
            errors: refused.into_iter().chain(texts(true)).collect(),
            warnings: texts(false).collect(),
            changes,
            window,
            keys,
        }
    }
}
