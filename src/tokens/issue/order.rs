//! What a caller asks to have issued.

use std::borrow::Cow;

use crate::base::time::Span;
use crate::jose::alg::{Enc, SigAlg};
use crate::jose::json::Object;
use crate::tokens::Failure;
use crate::tokens::request::Members;

/// The claims that only jwksd sets.
pub const OWN_CLAIMS: [&str; 3] = ["iss", "iat", "exp"];

#[derive(Default)]
pub struct Order<'a> {
    /// Names, each once, with their values as JSON text.
    pub claims: Vec<(Cow<'a, str>, Cow<'a, str>)>,
    pub ttl: Option<Span>,
    pub kid: Option<String>,
    pub alg: Option<SigAlg>,
    pub typ: Option<String>,
    pub encrypt: Option<Encryption>,
}

#[derive(Default)]
pub struct Encryption {
    pub kid: Option<String>,
    pub enc: Option<Enc>,
}

impl<'a> Order<'a> {
    pub fn parse(body: &'a [u8]) -> Result<Self, Failure> {
        let request = Members::parse(body, "the request", &["claims", "ttl", "kid", "alg", "typ", "encrypt"])?;
        let missing =
            || Failure::BadRequest(r#""claims" is missing; send {"claims": {"sub": "…", "aud": "…"}}"#.into());
        let claims = Object::parse(request.json("claims").ok_or_else(missing)?.as_bytes());
        let claims = claims.map_err(|error| Failure::BadRequest(format!("\"claims\" {error}")))?;
        if let Some(name) = OWN_CLAIMS.iter().find(|name| claims.raw(name).is_some()) {
            let reason =
                format!("jwksd sets \"{name}\" itself; leave it out of \"claims\" (\"ttl\" sets the lifetime)");
            return Err(Failure::BadRequest(reason));
        }
        let typ = request.text("typ")?;
        let is_media_type = |typ: &String| {
            (1..=100).contains(&typ.len())
                && typ.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"+-._/".contains(&byte))
        };
        if !typ.iter().all(is_media_type) {
            return Err(Failure::BadRequest("\"typ\" must be a media type such as JWT or secevent+jwt".into()));
        }
        Ok(Self {
            claims: claims.into_members().map(|(name, value)| (name, value.get().into())).collect(),
            ttl: request.seconds("ttl")?,
            kid: request.text("kid")?,
            alg: request.algorithm("alg")?,
            typ,
            encrypt: match request.json("encrypt") {
                None | Some("false") => None,
                Some("true") => Some(Encryption::default()),
                Some(json) => Some(Encryption::parse(json)?),
            },
        })
    }

    /// As JSON text.
    pub fn claim(&self, name: &str) -> Option<&str> {
        self.claims.iter().find_map(|(known, json)| (known == name).then_some(json.as_ref()))
    }
}

impl Encryption {
    fn parse(json: &str) -> Result<Self, Failure> {
        if !json.starts_with('{') {
            return Err(Failure::BadRequest("\"encrypt\" must be true, or an object with kid or enc".into()));
        }
        let wish = Members::parse(json.as_bytes(), "\"encrypt\"", &["kid", "enc"])?;
        Ok(Self { kid: wish.text("kid")?, enc: wish.algorithm("enc")? })
    }
}
