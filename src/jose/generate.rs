//! New keys, and the one form in which private members travel: on their way into a keystore.

use aws_lc_rs::encoding::{AsBigEndian, AsDer};
use aws_lc_rs::rsa::{KeyPair, KeySize};
use aws_lc_rs::signature::EcdsaKeyPair;
use rsa::pkcs8::EncodePrivateKey;
use zeroize::Zeroizing;

use super::alg::Kind;
use super::private::Material;
use super::public::{PublicKey, ecdsa_algorithm};
use super::{CryptoError, SecretBytes, b64, der, random};

/// A key that is not yet in a keystore.
pub struct LooseKey {
    /// Absent for a shared secret.
    pub public: Option<PublicKey>,
    pub(super) private: Vec<(&'static str, SecretBytes)>,
}

impl LooseKey {
    pub fn public_only(public: PublicKey) -> Self {
        Self { public: Some(public), private: Vec::new() }
    }

    pub fn generate(kind: Kind) -> Result<Self, CryptoError> {
        let secret = match kind {
            Kind::Rsa { bits } => return generate_rsa(bits),
            Kind::Oct { bytes } => return Ok(Self { public: None, private: vec![("k", random(bytes)?)] }),
            Kind::Ec(curve) => {
                let pair = EcdsaKeyPair::generate(ecdsa_algorithm(curve))?;
                Zeroizing::new(pair.private_key().as_be_bytes()?.as_ref().to_vec())
            }
            Kind::Ed25519 | Kind::X25519 | Kind::MlDsa(_) => random(32)?,
        };
        Self::from_secret(kind, secret).ok_or(CryptoError)
    }

    /// For the kinds whose private part is one scalar or seed.
    pub(super) fn from_secret(kind: Kind, secret: SecretBytes) -> Option<Self> {
        let (name, material) = match kind {
            Kind::Ec(curve) => ("d", Material::ec(curve, &secret)),
            Kind::Ed25519 => ("d", Material::ed25519(&secret)),
            Kind::X25519 => ("d", Material::x25519(&secret)),
            Kind::MlDsa(level) => ("priv", Material::ml_dsa(level, &secret)),
            Kind::Rsa { .. } | Kind::Oct { .. } => return None,
        };
        Some(Self { public: material.ok()?.public().cloned(), private: vec![(name, secret)] })
    }

    /// Every JWK member of the key, the private ones too.
    pub fn expose_members(&self) -> Vec<(&'static str, Zeroizing<String>)> {
        let public = self.public.as_ref().map_or_else(|| vec![("kty", "oct".into())], PublicKey::members);
        let private = self.private.iter().map(|(name, bytes)| (*name, b64::encode(bytes)));
        public.into_iter().chain(private).map(|(name, text)| (name, Zeroizing::new(text))).collect()
    }
}

fn generate_rsa(bits: usize) -> Result<LooseKey, CryptoError> {
    let sizes = [KeySize::Rsa2048, KeySize::Rsa3072, KeySize::Rsa4096, KeySize::Rsa8192];
    let key = match sizes.into_iter().find(|size| size.len() * 8 == bits) {
        Some(size) => der::pkcs8(KeyPair::generate(size)?.as_der()?.as_ref()),
        None => {
            let key = rsa::PrivateKey::new(&mut getrandom::SysRng, bits).map_err(|_| CryptoError)?;
            der::pkcs8(key.to_pkcs8_der().map_err(|_| CryptoError)?.as_bytes())
        }
    };
    key.ok_or(CryptoError)
}
