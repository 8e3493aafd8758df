//! `jwksd check`.

use super::output::{Outcome, judge, print};
use crate::base::finding::{Findings, Severity};
use crate::base::text::Quoted;
use crate::reload::Reloader;
use crate::settings::Settings;

pub fn run(settings: Settings, warnings: Findings) -> Outcome {
    let (reloader, findings) = Reloader::open(settings, warnings)?;
    judge(findings, Severity::FailsCheck)?;
    let (state, now) = reloader.live.current();
    let keyring = &state.loaded.keyring;
    let signer = keyring.default_signer(now).map_or_else(
        || "none signs by default".into(),
        |member| format!("{} signs with {}", Quoted(&member.key.kid), member.alg_name().unwrap_or_default()),
    );
    let (loaded, published) = (keyring.members.len(), keyring.published(now).len());
    print(format_args!(
        "ok: keys: {loaded} loaded, {published} published; {signer}; issuer {}",
        reloader.live.settings.site.issuer
    ))
}
