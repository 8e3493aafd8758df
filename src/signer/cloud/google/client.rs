//! Calls to the REST API of Google Cloud KMS, with Application Default Credentials.

use std::sync::Arc;

use async_trait::async_trait;
use google_cloud_auth::credentials::{Builder, CacheableResource};
use reqwest::Request;
use reqwest::header::{AUTHORIZATION, HeaderMap};

use crate::limits::Slots;
use crate::settings::services::{NamedPath, ServiceVariables};
use crate::signer::backend::BackendError;
use crate::signer::cloud::common;
use crate::signer::cloud::descriptions::GOOGLE;
use crate::signer::service::{self, Answer, Call, Connections, Credentials, Lease, Renewable, Service};

const ENDPOINT: &str = "https://cloudkms.googleapis.com";
/// A login with gcloud grants only this scope, and cannot be narrowed to that of KMS.
const SCOPE: &str = "https://www.googleapis.com/auth/cloud-platform";
const CREDENTIALS_FILE: &str = "GOOGLE_APPLICATION_CREDENTIALS";

pub struct GoogleClient {
    endpoint: String,
    pub slots: Arc<Slots>,
    /// The token, and the project that pays for the call if the credentials name one.
    pub headers: Arc<Credentials<HeaderMap>>,
    connections: Connections,
}

impl GoogleClient {
    pub fn new(variables: &ServiceVariables) -> Arc<Self> {
        let file = variables.file(CREDENTIALS_FILE);
        let endpoint = variables.gcp_endpoint.as_ref().map_or(ENDPOINT, |url| &url.text);
        Arc::new(Self {
            endpoint: endpoint.trim_end_matches('/').into(),
            slots: service::slots(),
            headers: Credentials::new(GOOGLE.name, move || fetch(file.clone())),
            connections: Connections::new(GOOGLE.name),
        })
    }
}

/// Google's library does not tell when a token expires, so we ask regularly. Its credentials are built anew each time,
/// because they read their file only once, and never recover from some errors.
async fn fetch(file: Option<NamedPath>) -> Result<Lease<HeaderMap>, BackendError> {
    service::check_file(file.as_ref()).await?;
    let failure = |error: &(dyn std::error::Error + 'static)| {
        let source = match file {
            Some(_) => format!("the file in {CREDENTIALS_FILE}"),
            None => format!("gcloud's default login or the metadata server, and {CREDENTIALS_FILE} names no file"),
        };
        BackendError::Unavailable(format!("no Google credentials came from {source}: {}", service::with_causes(error)))
    };
    let credentials = Builder::default().with_scopes([SCOPE]).build().map_err(|error| failure(&error))?;
    let answer = credentials.headers(Default::default()).await.map_err(|error| failure(&error))?;
    let CacheableResource::New { data: mut headers, .. } = answer else {
        return Err(BackendError::lacks("Google's library", "a token"));
    };
    if let Some(token) = headers.get_mut(AUTHORIZATION) {
        token.set_sensitive(true);
    }
    Ok(Lease::until_replaced(headers))
}

#[async_trait]
impl Service for GoogleClient {
    fn connections(&self) -> &Connections {
        &self.connections
    }

    async fn request(&self, call: &Call) -> Result<Request, BackendError> {
        let mut request = call.request_to(&format!("{}/v1/{}", self.endpoint, call.target))?;
        let credential = self.headers.get().await?;
        request.headers_mut().extend(HeaderMap::clone(&credential));
        Ok(request)
    }

    fn refusal(&self, _: &Call, answer: &Answer) -> BackendError {
        common::refusal(GOOGLE.name, "status", answer)
    }

    fn renewable(&self) -> Option<&dyn Renewable> {
        Some(&*self.headers)
    }
}
