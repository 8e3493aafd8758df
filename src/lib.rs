//! jwksd is the issuer's side of JWT trust. It publishes a key set and OIDC discovery, signs and encrypts tokens, and
//! rotates keys.
//!
//! **The only stable interface of this crate is the `jwksd` binary**: its variables, commands, routes and files. This
//! library exists so that the binary, the tests and the fuzzer can share code. Its items are hidden from the
//! documentation, and any release may change or remove them.
//!
//! `CONTRIBUTING.md` in the repository explains the layout of the source.

#[doc(hidden)]
pub mod base;
#[doc(hidden)]
pub mod cli;
mod editing;
#[doc(hidden)]
pub mod http;
#[doc(hidden)]
pub mod jose;
#[doc(hidden)]
pub mod keyring;
#[doc(hidden)]
pub mod keystore;
#[doc(hidden)]
pub mod limits;
#[doc(hidden)]
pub mod policy;
mod probe;
#[doc(hidden)]
pub mod reload;
mod rotation;
#[doc(hidden)]
pub mod settings;
mod signer;
#[doc(hidden)]
pub mod snapshot;
#[doc(hidden)]
pub mod tokens;
#[doc(hidden)]
pub mod trust;
