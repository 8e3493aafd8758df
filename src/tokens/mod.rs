//! Issuing, verifying and decrypting tokens, apart from how the request arrived.

pub mod decrypt;
pub mod issue;
pub mod pool;
mod request;
mod select;

use self::pool::Pool;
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
    pub pool: &'a Pool,
    pub now: Time,
}

/// Each text says what to change, and holds no key, secret or token.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    BadRequest(String),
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
    DecryptionFailed,
}

impl Verdict {
    /// Callers match on these, so they never change.
    pub fn code(self) -> &'static str {
        match self {
            Self::Malformed => "malformed",
            Self::AlgorithmNotAllowed => "algorithm_not_allowed",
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
