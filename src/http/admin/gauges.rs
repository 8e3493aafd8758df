//! The metrics that are read off the state in service at each scrape.

use std::sync::atomic::Ordering;

use prometheus_client::metrics::counter::{ConstCounter, Counter};
use prometheus_client::metrics::family::Family;
use prometheus_client::metrics::gauge::{ConstGauge, Gauge};
use prometheus_client::registry::Registry;

use crate::base::log;
use crate::base::time::Time;
use crate::http::App;
use crate::http::metrics::Labels;
use crate::keystore::Key;
use crate::reload::State;
use crate::settings::routes::Document;

pub fn register(registry: &mut Registry, app: &App, state: &State, now: Time) {
    let (keyring, health) = (&state.loaded.keyring, app.live.health());
    let signer = keyring.default_signer(now);
    let from_now = |time: Time| (time - now).as_seconds();
    // Twelve hex digits fit a float exactly, so that PromQL can compare them.
    let digest =
        state.snapshot.document(Document::AllKeys).etag.get(1..13).and_then(|hex| i64::from_str_radix(hex, 16).ok());
    let signing_for = signer.and_then(|signer| signer.key.schedule.active_from.or(signer.key.schedule.added));
    for (name, help, value) in [
        ("signer_available", "Whether a key signs by default", Some(signer.is_some().into())),
        (
            "signer_active_seconds",
            "How long the default signer has signed, if known",
            signing_for.map(|since| -from_now(since)),
        ),
        (
            "signer_runs_out_seconds",
            "Until the default series has no key, if it ever will",
            keyring.signer_gap(now).map(from_now),
        ),
        (
            "next_transition_seconds",
            "Until the next scheduled change, if there is one",
            keyring.next_change(now).map(from_now),
        ),
        ("key_set_digest", "The start of the key set's ETag, as a number", digest),
        (
            "tls_certificate_expiry_timestamp_seconds",
            "When the certificate expires",
            state.loaded.tls.as_ref().map(|tls| tls.not_after.epoch()),
        ),
        ("warnings", "Warnings on the status page", Some(health.findings.iter().count() as i64)),
        ("connections", "Open connections to the public listener", Some(app.connections.count() as i64)),
    ] {
        value.into_iter().for_each(|value| registry.register(name, help, ConstGauge::new(value)));
    }

    let evicted = app.connections.evicted.load(Ordering::Relaxed);
    registry.register(
        "connections_evicted",
        "Connections closed to make room for new ones",
        ConstCounter::new(evicted),
    );
    registry.register("log_lines_lost", "Log lines that could not be written", ConstCounter::new(log::lost_lines()));

    let (keys, ages) = (Family::<Labels<4>, Gauge>::default(), Family::<Labels<1>, Gauge>::default());
    for (row, member) in keyring.rows(now).into_iter().zip(&keyring.members) {
        keys.get_or_create(
            &[("kid", row.kid), ("series", row.series), ("use", row.purpose), ("state", row.state)].map(owned),
        )
        .set(1);
        if let Some(born) = born(&member.key, now) {
            ages.get_or_create(&[owned(("kid", row.kid))]).set(-from_now(born));
        }
    }
    registry.register("key_state", "One for each key, with its state", keys);
    registry.register("key_age_seconds", "Since a key was added or began, if known", ages);

    let (reloads, succeeded) = (Family::<Labels<2>, Counter>::default(), Family::<Labels<1>, Gauge>::default());
    for file in &health.files {
        for (result, count) in [("loaded", file.reloads), ("refused", file.refusals)] {
            reloads.get_or_create(&[("file", file.name), ("result", result)].map(owned)).inc_by(count);
        }
        succeeded.get_or_create(&[owned(("file", file.name))]).set(file.error.is_none().into());
    }
    registry.register("reloads", "Changes of a file, by result", reloads);
    registry.register("last_reload_successful", "Whether the file on disk is the one in service", succeeded);
}

fn owned((name, value): (&'static str, &str)) -> (&'static str, String) {
    (name, value.to_owned())
}

fn born(key: &Key, now: Time) -> Option<Time> {
    key.schedule.added.or(key.schedule.active_from).filter(|born| *born <= now)
}
