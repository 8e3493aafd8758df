//! The client credentials grant (RFC 6749 section 4.4) and introspection (RFC 7662).

use std::borrow::Cow;

use axum::extract::{Request, State};
use axum::response::Response;
use hyper::header::{AUTHORIZATION, HeaderMap, HeaderValue, PRAGMA};

use super::error::ApiError;
use super::{App, auth, body, json};
use crate::jose::json::Writer;
use crate::tokens::policy::{Caller, Policy};
use crate::tokens::{Context, Failure, verify};

type Answer = Result<Response, ApiError>;

pub async fn token(State(app): State<&'static App>, request: Request) -> Answer {
    serve(app, request, async |context, caller, form| {
        let Caller::Client(client) = caller else {
            return Err(Failure::OAuth("unauthorized_client", "the API token is no client; use /v1/tokens".into()));
        };
        if form.required("grant_type")? != "client_credentials" {
            return Err(Failure::OAuth("unsupported_grant_type", "the only grant_type is client_credentials".into()));
        }
        let audiences: Vec<&str> = form.all("resource").chain(form.all("audience")).collect();
        let approved = client.approve_access_token(form.one("scope")?, &audiences, &context.settings.timing)?;
        let mut answer = Writer::with_capacity(1024);
        if let Some(scope) = approved.order.claim("scope") {
            answer.raw("scope", scope);
        }
        let issued = app.issue(context, approved).await.map_err(|failure| match failure {
            Failure::Forbidden(reason) => Failure::OAuth("unauthorized_client", reason),
            Failure::BadRequest(reason) => Failure::Unavailable(reason),
            other => other,
        })?;
        answer.text("access_token", &issued.token).text("token_type", "Bearer");
        answer.number("expires_in", (issued.expires_at - context.now).as_seconds());
        Ok(answer.finish())
    })
    .await
}

pub async fn introspect(State(app): State<&'static App>, request: Request) -> Answer {
    serve(app, request, async |context, caller, form| {
        verify::introspect(context, caller, form.required("token")?.trim()).await
    })
    .await
}

/// A credential in the header is checked before the body is read.
async fn serve(
    app: &App,
    request: Request,
    work: impl AsyncFnOnce(Context<'_>, Caller<'_>, &Form<'_>) -> Result<String, Failure>,
) -> Answer {
    let answer = async {
        let ((head, body), (before, _)) = (request.into_parts(), app.state());
        if head.headers.contains_key(AUTHORIZATION) || !before.loaded.policy.has_clients() {
            auth::authenticate(app, &before.loaded.policy, &head.headers)?;
        }
        let body = body::read(body).await?;
        let ((state, now), form) = (app.state(), Form(form_urlencoded::parse(&body).collect()));
        let caller = caller(app, &state.loaded.policy, &head.headers, &form)?;
        let mut response = json(
            work(app.context(&state, now), caller, &form).await.inspect_err(|failure| caller.log_refusal(failure))?,
        );
        response.headers_mut().insert(PRAGMA, HeaderValue::from_static("no-cache"));
        Ok(response)
    };
    answer.await.map_err(|error| ApiError::OAuth(Box::new(error)))
}

fn caller<'a>(app: &App, policy: &'a Policy, headers: &HeaderMap, form: &Form<'_>) -> Result<Caller<'a>, ApiError> {
    let (id, secret) = (form.one("client_id")?, form.one("client_secret")?);
    if !headers.contains_key(AUTHORIZATION) {
        return id
            .zip(secret)
            .and_then(|(id, secret)| policy.authenticate(id, secret))
            .map(Caller::Client)
            .ok_or(ApiError::Unauthorized);
    }
    let caller = auth::authenticate(app, policy, headers)?;
    if secret.is_some() || id.is_some_and(|id| id != caller.name()) {
        return Err(Failure::BadRequest("send the credential in the header or in the form, not in both".into()).into());
    }
    Ok(caller)
}

/// RFC 6749 section 3.2: an empty parameter is an absent one, unknown ones are ignored, and none may be repeated.
struct Form<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl Form<'_> {
    fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(known, value)| known == name && !value.is_empty()).map(|(_, value)| value.as_ref())
    }

    fn one(&self, name: &'static str) -> Result<Option<&str>, Failure> {
        let mut values = self.all(name);
        let first = values.next();
        values.next().map_or(Ok(first), |_| Err(Failure::BadRequest(format!("{name} is given twice"))))
    }

    fn required(&self, name: &'static str) -> Result<&str, Failure> {
        self.one(name)?
            .ok_or_else(|| Failure::BadRequest(format!("{name} is missing; the body must be a URL-encoded form")))
    }
}
