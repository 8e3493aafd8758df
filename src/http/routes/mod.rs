//! The handlers of the public listener, and their extractor. A handler reads the request, calls inward, and writes the
//! answer.

pub(super) mod api;
mod auth;
mod body;
pub(super) mod documents;
mod extract;
pub mod form;
pub(super) mod health;
pub(super) mod oauth;
mod oauth_credentials;
pub(super) mod openapi;
