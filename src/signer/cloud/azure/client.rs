//! Calls to the REST API of a Key Vault or a Managed HSM.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use async_trait::async_trait;
use reqwest::Request;
use reqwest::header::{AUTHORIZATION, HeaderValue};

use super::credentials;
use crate::base::sync::lock;
use crate::limits::Slots;
use crate::settings::services::ServiceVariables;
use crate::signer::backend::BackendError;
use crate::signer::cloud::common;
use crate::signer::cloud::descriptions::AZURE;
use crate::signer::service::{self, Answer, Call, Connections, Credentials, Renewable, Service};

/// Both Key Vault and Managed HSM have this version, in all of Azure's clouds.
const API_VERSION: &str = "7.4";

pub struct Vaults {
    variables: ServiceVariables,
    by_host: Mutex<HashMap<String, Arc<Vault>>>,
}

pub struct Vault {
    endpoint: String,
    pub is_a_managed_hsm: bool,
    pub slots: Arc<Slots>,
    pub authorization: Arc<Credentials<HeaderValue>>,
    connections: Connections,
}

impl Vaults {
    pub fn new(variables: &ServiceVariables) -> Self {
        Self { variables: variables.clone(), by_host: Mutex::default() }
    }

    /// Contacts nothing.
    pub fn get(&self, host: &str) -> Arc<Vault> {
        lock(&self.by_host).entry(host.to_owned()).or_insert_with(|| Vault::new(&self.variables, host)).clone()
    }
}

impl Vault {
    /// The token's scope follows from the host's domain. It is never taken from a challenge, which the server chooses.
    fn new(variables: &ServiceVariables, host: &str) -> Arc<Self> {
        let endpoint =
            variables.azure_endpoint.as_ref().map_or_else(|| format!("https://{host}"), |url| url.text.clone());
        let domain = host.split_once('.').unwrap_or_default().1.to_owned();
        let variables = variables.clone();
        Arc::new(Self {
            endpoint: endpoint.trim_end_matches('/').into(),
            is_a_managed_hsm: domain.starts_with("managedhsm."),
            slots: service::slots(),
            authorization: Credentials::new(AZURE.name, move || credentials::fetch(variables.clone(), domain.clone())),
            connections: Connections::new(AZURE.name),
        })
    }
}

#[async_trait]
impl Service for Vault {
    fn connections(&self) -> &Connections {
        &self.connections
    }

    async fn request(&self, call: &Call) -> Result<Request, BackendError> {
        let mut request = call.request_to(&format!("{}/keys/{}", self.endpoint, call.target))?;
        if !request.url().query_pairs().any(|(name, _)| name == "api-version") {
            request.url_mut().query_pairs_mut().append_pair("api-version", API_VERSION);
        }
        let authorization = self.authorization.get().await?;
        request.headers_mut().insert(AUTHORIZATION, HeaderValue::clone(&authorization));
        Ok(request)
    }

    fn refusal(&self, _: &Call, answer: &Answer) -> BackendError {
        common::refusal(AZURE.name, "code", answer)
    }

    fn renewable(&self) -> Option<&dyn Renewable> {
        Some(&*self.authorization)
    }
}
