//! `jwksd sign` and `jwksd verify`: the token API without a server.

use super::output::{self, Failed, Outcome, print};
use crate::base::finding::{Findings, Severity};
use crate::base::time::Span;
use crate::base::{clock, files, log, text};
use crate::jose::json::{Object, Writer};
use crate::settings::Settings;
use crate::tokens::Context;
use crate::tokens::issue::{self, Order};
use crate::tokens::pool::Pool;

#[derive(clap::Args)]
#[command(after_help = r#"Example: jwksd sign '{"sub": "alice", "aud": "api"}' --ttl 15m"#)]
pub struct Sign {
    /// A JSON object, or - to read it from standard input. iss, iat, exp and jti are added
    claims: String,
    /// The token's lifetime, such as 90s or 15m [default: IAM_DEFAULT_ACCESS_TOKEN_VALIDITY_SECONDS]
    #[arg(long, value_name = "DURATION")]
    ttl: Option<Span>,
    /// Sign with this key or series, not the default
    #[arg(long, allow_hyphen_values = true)]
    kid: Option<String>,
    /// Sign with the key that has this algorithm
    #[arg(long)]
    alg: Option<String>,
    /// The header's typ [default: JWT]
    #[arg(long)]
    typ: Option<String>,
    /// Encrypt the signed token to the default encryption key
    #[arg(long)]
    encrypt: bool,
    /// Encrypt the signed token to this key or series
    #[arg(long, value_name = "KID", allow_hyphen_values = true)]
    encrypt_to: Option<String>,
}

impl Sign {
    pub fn run(self, settings: &Settings, warnings: Findings) -> Outcome {
        let claims = argument_or_input(&self.claims)?;
        Object::parse(claims.as_bytes()).map_err(|error| Failed::because(format!("CLAIMS {error}")))?;
        let mut request = request([("kid", &self.kid), ("alg", &self.alg), ("typ", &self.typ)], ("ttl", self.ttl));
        request.raw("claims", &claims);
        if self.encrypt || self.encrypt_to.is_some() {
            request.raw("encrypt", &serde_json::json!({ "kid": self.encrypt_to }).to_string());
        }
        let request = request.finish();
        let order = Order::parse(request.as_bytes())?;
        print(in_context(settings, warnings, async |context| Ok(issue::issue(context, order).await?))?.token)
    }
}

/// The options as the JSON request that the server would get, so that both take the same checks.
fn request<const N: usize>(texts: [(&str, &Option<String>); N], (name, span): (&str, Option<Span>)) -> Writer {
    let mut request = Writer::with_capacity(256);
    for (name, text) in texts {
        text.iter().for_each(|text| _ = request.text(name, text));
    }
    span.iter().for_each(|span| _ = request.number(name, span.as_seconds()));
    request
}

fn argument_or_input(argument: &str) -> Outcome<String> {
    if argument != "-" {
        return Ok(argument.to_owned());
    }
    let bytes =
        files::read_from(std::io::stdin(), 0).map_err(|error| Failed::because(format!("standard input {error}")))?;
    Ok(text::decode(&bytes).map_err(|error| Failed::because(format!("standard input {error}")))?.to_string())
}

fn in_context<T>(
    settings: &Settings,
    warnings: Findings,
    work: impl AsyncFnOnce(Context<'_>) -> Outcome<T>,
) -> Outcome<T> {
    let now = clock::now();
    let keyring = output::keyring(settings, warnings, Severity::StopsStart, now)?;
    log::start(settings.log_filter.clone(), settings.log_format)?;
    let context = Context { settings, keyring: &keyring, pool: &Pool::start()?, now };
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(work(context))
}
