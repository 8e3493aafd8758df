//! The public documents. A key is encoded afresh from its `PublicKey`, so nothing else in the file can get out.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use bytes::Bytes;
use hyper::header::{self, HeaderMap};
use serde_json::{Map, Value, json};

use crate::base::text::hex;
use crate::jose::alg::{Named, Use};
use crate::jose::json::Writer;
use crate::jose::{b64, sha256};
use crate::keystore::Key;
use crate::settings::{Site, routes};

/// A document, ready to send.
pub struct Rendered {
    pub body: Bytes,
    /// Strong, with its quotes, and a function of the body alone: replicas and restarts agree on it.
    pub etag: String,
    pub headers: HeaderMap,
    /// The same headers as the start of an HTTP/1.1 200, and of a 304. Only `Date` and the empty line are missing.
    pub head: String,
    pub unchanged_head: String,
}

impl Rendered {
    pub fn new(body: String, site: &Site) -> Self {
        let etag = format!("\"{}\"", hex(&sha256(body.as_bytes())[..16]));
        let headers = [
            (header::CONTENT_TYPE, "application/json"),
            (header::CACHE_CONTROL, &site.cache_control.header),
            (header::ETAG, &etag),
            (header::ACCESS_CONTROL_ALLOW_ORIGIN, "*"),
        ];
        let lines = headers.each_ref().map(|(name, value)| format!("{name}: {value}\r\n"));
        let head = format!("HTTP/1.1 200 OK\r\n{}content-length: {}\r\n", lines.concat(), body.len());
        let unchanged_head = format!("HTTP/1.1 304 Not Modified\r\n{}", lines[1..].concat());
        // Settings allow only ASCII in Cache-Control, so no header is ever left out.
        let headers = headers.into_iter().filter_map(|(name, value)| Some((name, value.parse().ok()?))).collect();
        Self { body: body.into(), etag, headers, head, unchanged_head }
    }
}

/// `None` for a shared secret.
pub fn jwk(key: &Key, purpose: Use, alg: &str) -> Option<String> {
    let numbers = key.material.public()?.members();
    let (kty, numbers) = numbers.split_first()?;
    let mut json = Writer::with_capacity(512);
    json.text(kty.0, &kty.1).text("kid", &key.kid).text("use", purpose.name()).text("alg", alg);
    for (name, value) in numbers.iter().filter(|(name, _)| *name != "alg") {
        json.text(name, value);
    }
    if let Some(own) = key.chain.first() {
        json.list("x5c", &key.chain.iter().map(|der| STANDARD.encode(der)).collect::<Vec<_>>());
        json.text("x5t", &b64::encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, own)));
        json.text("x5t#S256", &b64::encode(sha256(own)));
    }
    Some(json.finish())
}

pub fn key_set<'a>(site: &Site, jwks: impl Iterator<Item = &'a str>) -> Rendered {
    Rendered::new(format!("{{\"keys\":[{}]}}", jwks.collect::<Vec<_>>().join(",")), site)
}

pub fn discovery(site: &Site, signing_algorithms: &[&str], has_clients: bool) -> Rendered {
    let mut members = Map::new();
    let mut add = |name: &str, value: Value| members.insert(name.into(), value);
    add("issuer", json!(site.issuer));
    add("jwks_uri", json!(site.jwks_uri));
    add("response_types_supported", json!(["id_token"]));
    add("subject_types_supported", json!(["public"]));
    add("claims_supported", json!(["iss", "sub", "aud", "exp", "iat", "jti"]));
    add("id_token_signing_alg_values_supported", json!(signing_algorithms));
    if has_clients {
        let methods = json!(["client_secret_basic", "client_secret_post"]);
        add("grant_types_supported", json!(["client_credentials"]));
        add("token_endpoint", json!(format!("{}{}", site.base_url, routes::OAUTH_TOKEN)));
        add("token_endpoint_auth_methods_supported", methods.clone());
        add("introspection_endpoint", json!(format!("{}{}", site.base_url, routes::OAUTH_INTROSPECT)));
        add("introspection_endpoint_auth_methods_supported", methods);
    }
    members.extend(site.discovery_extra.clone());
    Rendered::new(Value::Object(members).to_string(), site)
}
