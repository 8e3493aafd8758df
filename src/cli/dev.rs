//! `jwksd dev`.

use std::net::{SocketAddr, TcpListener};

use zeroize::Zeroizing;

use super::keys::edit::Editor;
use super::output::{Failed, Outcome, print};
use super::serve;
use crate::base::finding::Findings;
use crate::base::text::hex;
use crate::editing::file::Expect;
use crate::editing::{EditError, Recipe};
use crate::http::server::Server;
use crate::jose::alg::{KeyAlg, SigAlg};
use crate::jose::random;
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
    // A second instance takes any free port, where the first has the usual one.
    let usual = SocketAddr::from(([127, 0, 0, 1], 8081));
    let is_free = settings.site.listen != usual && TcpListener::bind(usual).is_ok();
    settings.site.admin_listen.get_or_insert(if is_free { usual } else { SocketAddr::new(usual.ip(), 0) });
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
    let choice = &settings.keys;
    let signer = choice.sig_alg.filter(|alg| !alg.kind().is_symmetric()).unwrap_or(SigAlg::Rs256);
    let jwe_names = [choice.encrypter.as_deref(), choice.decrypter.as_deref()];
    let encrypter = jwe_names.into_iter().flatten().find(|name| *name != choice.signer_name());
    let keys =
        [(choice.signer_name(), KeyAlg::Sig(signer)), (encrypter.unwrap_or("jwe1"), KeyAlg::Wrap(choice.wrap_alg))];
    let edited = Editor::new(settings, false).apply(Expect::New, |draft| {
        // With no `alg` of their own, the keys follow whatever algorithm settings are tried next.
        let recipe = |alg| Ok::<_, EditError>(Recipe { alg: None, ..Recipe::new(alg, None, None)? });
        keys.into_iter().try_for_each(|(kid, alg)| {
            let mut recipe = recipe(alg)?;
            // INDIGO's settings may have the signer encrypt too, which only a key with no `use` does.
            recipe.purpose.take_if(|_| kid == choice.signer_name() && jwe_names.contains(&Some(kid)));
            draft.add(&recipe, Some(kid), None)
        })
    })?;
    edited.story.iter().try_for_each(print)
}

fn suggestions(server: &Server, is_secure: bool, token: &str) -> String {
    let url = format!("{}://{}", if is_secure { "https" } else { "http" }, server.address);
    let [issue, verify] =
        [routes::ISSUE, routes::VERIFY].map(|path| format!("curl -s {url}{path} -H \"Authorization: Bearer {token}\""));
    let claims = r#""claims":{"sub":"alice","aud":"api"}"#;
    format!(
        "\njwksd is running, with its status page at http://{admin}/; stop it with Ctrl-C.\nIn another terminal, try:\n\n\
         # The public keys, and discovery\n\
         curl -s {url}{jwk}\n\
         curl -s {url}{discovery}\n\n\
         # A signed token, and a signed and encrypted one\n\
         {issue} -d '{{{claims}}}'\n\
         {issue} -d '{{{claims},\"encrypt\":true}}'\n\n\
         # Issue one and verify it\n\
         TOKEN=$({issue} -d '{{{claims}}}' | cut -d'\"' -f4)\n\
         {verify} -d '{{\"audience\":\"api\",\"token\":\"'\"$TOKEN\"'\"}}'\n",
        admin = server.admin_address.unwrap_or(server.address),
        jwk = routes::JWK,
        discovery = routes::OPENID_CONFIGURATION,
    )
}
