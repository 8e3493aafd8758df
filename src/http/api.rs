//! The `/v1` handlers.

use axum::extract::{Request, State};
use axum::response::Response;

use super::error::ApiError;
use super::{App, auth, body, json};
use crate::tokens::issue::Order;
use crate::tokens::policy::Caller;
use crate::tokens::verify::Expectation;
use crate::tokens::{Context, Failure, decrypt, verify};

type Answer = Result<Response, ApiError>;

pub async fn issue(State(app): State<&'static App>, request: Request) -> Answer {
    serve(app, request, async |context, caller, body| {
        let approved = caller.approve(Order::parse(body)?, &context.settings.timing)?;
        Ok(app.issue(context, approved).await?.to_json())
    })
    .await
}

pub async fn verify(State(app): State<&'static App>, request: Request) -> Answer {
    serve(app, request, async |context, caller, body| {
        let (token, expected) = Expectation::parse(body)?;
        let outcome = verify::verify(context, caller, &token, &expected).await;
        app.metrics.verdict(&outcome);
        Ok(outcome?.to_json())
    })
    .await
}

pub async fn decrypt(State(app): State<&'static App>, request: Request) -> Answer {
    serve(app, request, async |context, caller, body| {
        Ok(decrypt::decrypt(context, caller, &decrypt::parse_request(body)?).await?.to_json())
    })
    .await
}

/// The credential is checked before the body is read. Keys and the clock are taken after, and if the policy changed
/// meanwhile the credential is checked again: sending a body slowly must not keep a revoked key or client alive.
async fn serve(
    app: &App,
    request: Request,
    work: impl AsyncFnOnce(Context<'_>, Caller<'_>, &[u8]) -> Result<String, Failure>,
) -> Answer {
    let ((head, body), (before, _)) = (request.into_parts(), app.state());
    let mut caller = auth::authenticate(app, &before.loaded.policy, &head.headers)?;
    let body = body::read(body).await?;
    let (state, now) = app.state();
    if !std::sync::Arc::ptr_eq(&before, &state) {
        caller = auth::authenticate(app, &state.loaded.policy, &head.headers)?;
    }
    Ok(json(work(app.context(&state, now), caller, &body).await.inspect_err(|failure| caller.log_refusal(failure))?))
}
