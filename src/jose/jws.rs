//! Compact JWS (RFC 7515).

use super::alg::{Named, SigAlg};
use super::b64;
use super::json::Writer;

pub const DEFAULT_TYP: &str = "JWT";

/// The encoded protected header.
pub fn header_segment(alg: SigAlg, kid: &str, typ: &str) -> String {
    let mut header = Writer::with_capacity(128);
    header.text("alg", alg.name()).text("kid", kid).text("typ", typ);
    b64::encode(header.finish())
}

/// A token that lacks only its signature.
pub struct Unsigned(String);

impl Unsigned {
    pub fn new(header_segment: &str, payload: &str) -> Self {
        // Room for an RSA-2048 signature.
        let mut token = String::with_capacity(header_segment.len() + payload.len() * 4 / 3 + 350);
        token.push_str(header_segment);
        token.push('.');
        b64::append(&mut token, payload);
        Self(token)
    }

    pub fn signing_input(&self) -> &[u8] {
        self.0.as_bytes()
    }

    pub fn with_signature(mut self, signature: &[u8]) -> String {
        self.0.push('.');
        b64::append(&mut self.0, signature);
        self.0
    }
}
