//! `jwksd dev`.

use zeroize::Zeroizing;

use super::output::{Failed, Outcome, print};
use super::serve;
use crate::base::finding::Findings;
use crate::base::text::hex;
use crate::http::server::Server;
use crate::jose::alg::{Kind, Named, SigAlg, Use};
use crate::jose::generate::LooseKey;
use crate::jose::random;
use crate::keystore::disk::Lock;
use crate::keystore::document::{Document, Record};
use crate::keystore::{self};
use crate::settings::{Settings, routes};

pub fn run(mut settings: Settings, warnings: Findings) -> Outcome {
    let site = &settings.site;
    for (variable, address) in [("IAM_LISTEN", Some(site.listen)), ("IAM_ADMIN_LISTEN", site.admin_listen)] {
        if address.is_some_and(|address| !address.ip().is_loopback()) {
            return Err(Failed::because(format!(
                "`jwksd dev` serves on loopback only; unset {variable}, or run `jwksd serve`"
            )));
        }
    }
    if !settings.keystore.exists() {
        create_keystore(&settings)?;
    }
    // A token that was configured is a secret, and is never printed.
    let mut shown_token = "$IAM_API_TOKEN".to_owned();
    if settings.api_token.is_none() {
        shown_token = format!("dev-{}", hex(&random(16)?));
        settings.api_token = Some(Zeroizing::new(shown_token.clone()));
    }
    let is_secure = settings.site.tls.is_some();
    serve::run(settings, warnings, |server| print(suggestions(server, is_secure, &shown_token)))
}

fn create_keystore(settings: &Settings) -> Outcome {
    let failed = |error| Failed::because(format!("cannot create the {}: {error}", keystore::place(&settings.keystore)));
    let lock = Lock::take(&settings.keystore, true).map_err(failed)?;
    if lock.path.exists() {
        return Ok(());
    }
    let choice = &settings.keys;
    let signer = choice.sig_alg.map(SigAlg::kind).filter(|kind| !kind.is_symmetric()).unwrap_or(SigAlg::Rs256.kind());
    let encrypter =
        choice.encrypter.as_deref().or(choice.decrypter.as_deref()).filter(|name| *name != choice.signer_name());
    let keys: [(&str, Kind, Use); 2] =
        [(choice.signer_name(), signer, Use::Sig), (encrypter.unwrap_or("jwe1"), choice.wrap_alg.kind(), Use::Enc)];
    let mut document = Document::default();
    for (kid, kind, purpose) in keys {
        let mut record = Record::of(kid, &LooseKey::generate(kind)?);
        record.set("use", purpose.name());
        document.keys.push(record);
    }
    lock.replace(document.to_json().as_bytes()).map_err(failed)?;
    print(format_args!(
        "Created the {}, with a signing key and an encryption key.",
        keystore::place(&settings.keystore)
    ))
}

fn suggestions(server: &Server, is_secure: bool, token: &str) -> String {
    let url = format!("{}://{}", if is_secure { "https" } else { "http" }, server.address);
    let issue = format!("curl -s {url}{} -H \"Authorization: Bearer {token}\"", routes::ISSUE);
    let claims = r#""claims":{"sub":"alice","aud":"api"}"#;
    format!(
        "\njwksd is running; stop it with Ctrl-C. In another terminal, try:\n\n\
         # The public keys, and discovery\n\
         curl -s {url}{jwk}\n\
         curl -s {url}{discovery}\n\n\
         # A signed token, and a signed and encrypted one\n\
         {issue} -d '{{{claims}}}'\n\
         {issue} -d '{{{claims},\"encrypt\":true}}'\n",
        jwk = routes::JWK,
        discovery = routes::OPENID_CONFIGURATION,
    )
}
