//! Stands in for a back end whose Cargo feature is off.

use std::sync::Arc;

use async_trait::async_trait;

use crate::jose::alg::{Kind, SigAlg};
use crate::jose::public::PublicKey;
use crate::limits::Slots;
use crate::signer::backend::{Backend, BackendError, Creation, Description, NewKey};
use crate::signer::service;

pub struct Unbuilt {
    pub description: Description,
    pub feature: &'static str,
}

impl Unbuilt {
    fn error(&self) -> BackendError {
        BackendError::Misconfigured(format!(
            "this jwksd was built without {}; use the Debian package or the image, or build it with --features {}",
            self.description.name, self.feature
        ))
    }
}

#[async_trait]
impl Backend for Unbuilt {
    fn description(&self) -> Description {
        self.description
    }

    fn slots(&self) -> Arc<Slots> {
        service::slots()
    }

    fn check_support(&self, _: Kind, _: SigAlg) -> Result<(), BackendError> {
        Err(self.error())
    }

    async fn sign(&self, _: &PublicKey, _: SigAlg, _: &[u8]) -> Result<Vec<u8>, BackendError> {
        Err(self.error())
    }

    async fn public_key(&self, _: SigAlg) -> Result<Option<NewKey>, BackendError> {
        Err(self.error())
    }

    async fn prepare(&self, _: Kind, _: SigAlg) -> Result<Creation, BackendError> {
        Err(self.error())
    }
}
