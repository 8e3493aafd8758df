//! The token endpoint, whose three grants all give what client credentials give (RFC 6749 section 4.4), and introspection
//! (RFC 7662).

use std::sync::Arc;

use hyper::header::PRAGMA;
use hyper::http::request::Parts;

use super::exchange;
use super::form::Form;
use super::oauth_credentials::{self, Endpoint};
use crate::http::app::App;
use crate::http::error::ApiError;
use crate::http::response::{self, Response, WithHeader};
use crate::http::transport::handler::RequestBody;
use crate::jose::json::Writer;
use crate::policy::{Caller, OAuthErrorCode};
use crate::settings::routes::{CLIENT_CREDENTIALS, JWT_BEARER, TOKEN_EXCHANGE};
use crate::tokens::{Context, Failure, verify};

pub async fn token(app: &App, head: &Parts, body: &mut RequestBody) -> Response {
    serve(app, Endpoint::Token, head, body, async |context, caller, form| grant(app, context, caller, form).await).await
}

/// Refuses every request. The route exists because discovery must name it. It never redirects, since no `redirect_uri`
/// is registered (RFC 6749 section 4.1.2.1).
pub async fn authorize(app: &App, head: &Parts, body: &mut RequestBody) -> Response {
    exchange::run(app, head, body, ApiError::in_oauth_terms, async |mut exchange| {
        // So that the connection can be used again.
        exchange.read_body().await?;
        let reason = "jwksd logs no user in; clients get their tokens from the token endpoint";
        Err(Failure::OAuth(OAuthErrorCode::UnsupportedResponseType, reason.into()).into())
    })
    .await
}

pub async fn introspect(app: &App, head: &Parts, body: &mut RequestBody) -> Response {
    serve(app, Endpoint::Introspection, head, body, async |context, caller, form| {
        verify::introspect(context, caller, form.required("token")?.trim()).await
    })
    .await
}

async fn grant(app: &App, context: Context<'_>, caller: Caller<'_>, form: &Form) -> Result<String, Failure> {
    let client = caller.oauth_client()?;
    let grant_type = form.required("grant_type")?;
    let is_assertion_grant = [JWT_BEARER, TOKEN_EXCHANGE].contains(&grant_type) && caller.provenance().is_some();
    if grant_type != CLIENT_CREDENTIALS && !is_assertion_grant {
        let reason = "use client_credentials, or another of discovery's grant_types_supported";
        return Err(Failure::OAuth(OAuthErrorCode::UnsupportedGrantType, reason.into()));
    }
    let mut audiences: Vec<&str> = form.all("resource").collect();
    for audience in form.all("audience") {
        audiences.extend(client.audiences_meant_by(audience));
    }
    let approved = caller.approve_access_token(form.optional("scope")?, &audiences, &context.settings.timing)?;
    // The client named no key, so a key that does not work out is the fault of its policy or of the keystore.
    let issued = app.issue(context, &approved).await.map_err(|failure| match failure {
        Failure::Forbidden(reason) => Failure::OAuth(OAuthErrorCode::UnauthorizedClient, reason),
        Failure::BadRequest(reason) => Failure::Unavailable(reason),
        other => other,
    })?;
    let mut answer = Writer::with_capacity(1024);
    if let Some(scope) = approved.request().claim("scope") {
        answer.raw("scope", scope);
    }
    answer.text("access_token", &issued.token).text("token_type", "Bearer");
    if grant_type == TOKEN_EXCHANGE {
        answer.text("issued_token_type", oauth_credentials::issued_token_type(form)?);
    }
    answer.number("expires_in", (issued.expires_at - context.now).as_seconds());
    Ok(answer.finish())
}

/// A credential in the header is checked before the body is read, and again only if the policy changed meanwhile.
async fn serve(
    app: &App,
    endpoint: Endpoint,
    head: &Parts,
    body: &mut RequestBody,
    work: impl AsyncFnOnce(Context<'_>, Caller<'_>, &Form) -> Result<String, Failure>,
) -> Response {
    exchange::run(app, head, body, ApiError::in_oauth_terms, async |mut exchange| {
        let headers = &head.headers;
        let (before, began) = app.state();
        let mut from_header = oauth_credentials::identify_by_header(app, app.context(&before, began), headers)?;
        if let Some(identified) = &from_header {
            exchange.share.assign(identified.lane());
        }
        let body = exchange.read_body().await?;
        let form = Form::parse(&body)?;
        exchange.share.grow(form.heap_bytes())?;
        let (state, now) = app.state();
        let context = app.context(&state, now);
        if !Arc::ptr_eq(&before.loaded.policy, &state.loaded.policy) {
            from_header = oauth_credentials::identify_by_header(app, context, headers)?;
        }
        let identified = oauth_credentials::identify(app, context, endpoint, from_header, &form).await?;
        exchange.share.assign(identified.lane());
        let json = identified.serve(app, now, |caller| work(context, caller, &form)).await?;
        Ok(response::json(json).with_header(PRAGMA, "no-cache"))
    })
    .await
}
