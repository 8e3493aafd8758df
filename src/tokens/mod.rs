//! Issuing, verifying and decrypting tokens, apart from how the request arrived.

pub mod decrypt;
pub mod issue;
pub mod policy;
mod pool;
mod request;
mod select;
mod trust;
pub mod verify;
pub mod workers;

use self::policy::Policy;
use self::workers::Workers;
use crate::base::time::Time;
use crate::jose::CryptoError;
use crate::jose::header::TokenError;
use crate::settings::Settings;
use crate::snapshot::Keyring;

/// What one request works with. It sees one keyring and one moment from start to end.
#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub settings: &'a Settings,
    pub keyring: &'a Keyring,
    pub policy: &'a Policy,
    pub workers: &'a Workers,
    pub now: Time,
}

/// Each text says what to change, and holds no key, secret or token.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    BadRequest(String),
    /// The caller's policy does not allow it.
    #[error("{0}")]
    Forbidden(String),
    /// With its code from RFC 6749 or RFC 8707.
    #[error("{1}")]
    OAuth(&'static str, String),
    /// The request is sound, and the token in it is not.
    #[error("{1}")]
    Rejected(Verdict, String),
    /// The key that the request needs cannot be used at present.
    #[error("{0}")]
    Unavailable(String),
    #[error("too much work is waiting; try again in a second")]
    Busy,
    #[error(transparent)]
    Crypto(#[from] CryptoError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Malformed,
    AlgorithmNotAllowed,
    UnknownKey,
    BadSignature,
    Expired,
    NotYetValid,
    LifetimeTooLong,
    WrongAudience,
    WrongType,
    UntrustedIssuer,
    DecryptionFailed,
}

impl Verdict {
    /// Callers match on these, so they never change.
    pub fn code(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::AlgorithmNotAllowed => "algorithm_not_allowed",
            Self::UnknownKey => "unknown_key",
            Self::BadSignature => "bad_signature",
            Self::Expired => "expired",
            Self::NotYetValid => "not_yet_valid",
            Self::LifetimeTooLong => "lifetime_too_long",
            Self::WrongAudience => "wrong_audience",
            Self::WrongType => "wrong_type",
            Self::UntrustedIssuer => "untrusted_issuer",
            Self::DecryptionFailed => "decryption_failed",
        }
    }

    fn because(self, reason: impl Into<String>) -> Failure {
        Failure::Rejected(self, reason.into())
    }
}

impl From<TokenError> for Failure {
    fn from(error: TokenError) -> Self {
        match error {
            TokenError::Malformed(reason) => Verdict::Malformed.because(reason),
            TokenError::AlgorithmNotAllowed(reason) => Verdict::AlgorithmNotAllowed.because(reason),
        }
    }
}
