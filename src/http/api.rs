//! The `/v1` handlers.

use axum::extract::{Request, State};
use axum::response::Response;

use super::error::ApiError;
use super::{App, auth, body, json};
use crate::tokens::issue::Order;
use crate::tokens::{decrypt, issue};

type Answer = Result<Response, ApiError>;

pub async fn issue(State(app): State<&'static App>, request: Request) -> Answer {
    auth::authenticate(app, request.headers())?;
    let body = body::read(request.into_body()).await?;
    let (state, now) = app.state();
    Ok(json(issue::issue(app.context(&state, now), Order::parse(&body)?).await?.to_json()))
}

pub async fn decrypt(State(app): State<&'static App>, request: Request) -> Answer {
    auth::authenticate(app, request.headers())?;
    let body = body::read(request.into_body()).await?;
    let (state, now) = app.state();
    Ok(json(decrypt::decrypt(app.context(&state, now), &decrypt::parse_request(&body)?).await?.to_json()))
}
