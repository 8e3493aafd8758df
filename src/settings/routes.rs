//! Which request path means what.

use std::borrow::Cow;

pub const JWK: &str = "/jwk";
pub const OPENID_CONFIGURATION: &str = "/.well-known/openid-configuration";
pub const AUTHORIZATION_SERVER: &str = "/.well-known/oauth-authorization-server";
pub const HEALTH: &str = "/healthz";
pub const READY: &str = "/readyz";
pub const OPENAPI: &str = "/openapi.json";
pub const ISSUE: &str = "/v1/tokens";
pub const VERIFY: &str = "/v1/tokens/verify";
pub const DECRYPT: &str = "/v1/tokens/decrypt";
pub const OAUTH_AUTHORIZE: &str = "/oauth/authorize";
pub const OAUTH_TOKEN: &str = "/oauth/token";
pub const OAUTH_INTROSPECT: &str = "/oauth/introspect";

pub const ENDPOINTS: [&str; 9] =
    [ISSUE, OAUTH_TOKEN, VERIFY, DECRYPT, OAUTH_INTROSPECT, OAUTH_AUTHORIZE, HEALTH, READY, OPENAPI];

/// The grant types of `OAUTH_TOKEN`.
pub const CLIENT_CREDENTIALS: &str = "client_credentials";
pub const JWT_BEARER: &str = "urn:ietf:params:oauth:grant-type:jwt-bearer";
pub const TOKEN_EXCHANGE: &str = "urn:ietf:params:oauth:grant-type:token-exchange";

/// What a snapshot renders ahead of time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Document {
    AllKeys,
    SigningKeys,
    Discovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    Document(Document),
    /// One of `ENDPOINTS`.
    Endpoint(&'static str),
}

#[derive(Clone, Debug)]
pub struct Routes {
    table: Vec<(String, Route)>,
    /// How many entries come before the prefixed ones.
    unprefixed: usize,
}

impl Routes {
    /// Makes the table. `prefixes` are the paths of the issuer and the base URL. The error lists the documents whose
    /// path is taken.
    pub fn new(all_keys: &str, signing_keys: &str, prefixes: [&str; 2]) -> Result<Self, Vec<Document>> {
        let chosen = [(all_keys, Document::AllKeys), (signing_keys, Document::SigningKeys)];
        let fixed = [
            (JWK, Document::AllKeys),
            (OPENID_CONFIGURATION, Document::Discovery),
            (AUTHORIZATION_SERVER, Document::Discovery),
        ];
        let documents = chosen.iter().chain(&fixed).map(|(path, document)| (*path, Route::Document(*document)));
        let routes = documents.chain(ENDPOINTS.map(|path| (path, Route::Endpoint(path))));
        let mut table = Vec::new();
        for entry in routes.map(|(path, route)| (normalize(path).into_owned(), route)) {
            if !table.contains(&entry) {
                table.push(entry);
            }
        }
        let unprefixed = table.len();
        for prefix in prefixes.map(normalize).iter().filter(|prefix| !prefix.is_empty()) {
            let prefixed: Vec<_> =
                table[..unprefixed].iter().map(|(path, to)| (format!("{prefix}{path}"), *to)).collect();
            table.extend(prefixed);
            // RFC 8414 section 3.1 puts the issuer's path last.
            table.push((format!("{AUTHORIZATION_SERVER}{prefix}"), Route::Document(Document::Discovery)));
        }
        let collides = |document: &Document| {
            let ours = Route::Document(*document);
            let mut paths = table.iter().filter(|(_, route)| *route == ours);
            paths.any(|(path, _)| table.iter().any(|(other, route)| other == path && *route != ours))
        };
        let taken: Vec<_> = chosen.map(|(_, document)| document).into_iter().filter(collides).collect();
        if taken.is_empty() { Ok(Self { table, unprefixed }) } else { Err(taken) }
    }

    pub fn resolve(&self, path: &str) -> Option<Route> {
        let find = |path: &str| self.table.iter().find(|(known, _)| known == path).map(|(_, route)| *route);
        find(path).or_else(|| find(&normalize(path)))
    }

    /// The route's own path, if `path` is another way to write it: with a prefix, or with spare slashes.
    pub fn canonical_path(&self, path: &str) -> Option<&str> {
        let own_paths = &self.table[..self.unprefixed];
        if own_paths.iter().any(|(known, _)| known == path) {
            return None;
        }
        let route = self.resolve(path)?;
        own_paths.iter().find(|(_, known)| *known == route).map(|(path, _)| path.as_str())
    }

    /// Each document with its path below the base URL. No path is listed twice.
    pub fn documents(&self) -> impl Iterator<Item = (&str, Document)> {
        self.table[..self.unprefixed].iter().filter_map(|(path, route)| match route {
            Route::Document(document) => Some((path.as_str(), *document)),
            Route::Endpoint(_) => None,
        })
    }
}

/// Removes doubled and trailing slashes, which clients make by joining an issuer and a path.
fn normalize(path: &str) -> Cow<'_, str> {
    if !path.ends_with('/') && !path.contains("//") {
        return path.into();
    }
    path.split('/').filter(|part| !part.is_empty()).flat_map(|part| ["/", part]).collect::<String>().into()
}
