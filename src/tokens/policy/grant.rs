//! What a caller may have issued. Signing takes only an `Approved`, and only this file makes one.

use std::borrow::Cow;

use serde_json::{Value, json};

use super::{Caller, Client, forbidden};
use crate::base::text::Quoted;
use crate::base::time::Span;
use crate::jose::json::quoted;
use crate::jose::jws::{ACCESS_TOKEN_TYP, same_typ};
use crate::settings::Timing;
use crate::tokens::Failure;
use crate::tokens::issue::Order;

pub struct Approved<'a> {
    pub caller: Caller<'a>,
    pub order: Order<'a>,
    pub ttl: Span,
    /// In place of our own.
    pub issuer: Option<&'a str>,
    _checked: (),
}

impl<'a> Caller<'a> {
    pub fn approve(self, mut order: Order<'a>, timing: &Timing) -> Result<Approved<'a>, Failure> {
        if let Self::Client(client) = self {
            client.check(&order)?;
            client.complete(&mut order)?;
        }
        let ttl = self.lifetime(order.ttl, timing)?;
        Ok(Approved {
            caller: self,
            order,
            ttl,
            issuer: self.client().and_then(|client| client.issuer.as_deref()),
            _checked: (),
        })
    }

    fn lifetime(self, asked: Option<Span>, timing: &Timing) -> Result<Span, Failure> {
        let own_limit = self.client().and_then(|client| client.max_ttl).unwrap_or(timing.max_token_lifetime);
        match asked {
            Some(ttl) if ttl > timing.max_token_lifetime => Err(Failure::BadRequest(format!(
                "\"ttl\" may be {} seconds at most (IAM_MAX_TOKEN_LIFETIME)",
                timing.max_token_lifetime.as_seconds()
            ))),
            Some(ttl) if ttl > own_limit => {
                Err(forbidden(format!("have a ttl above {} seconds", own_limit.as_seconds()), "max_ttl"))
            }
            _ => Ok(asked.unwrap_or(timing.token_lifetime.min(own_limit))),
        }
    }
}

impl Client {
    /// An RFC 9068 access token for the client itself. With no `scope` it gets all its scopes, and with no audience
    /// its first.
    pub fn approve_access_token<'a>(
        &'a self,
        scope: Option<&str>,
        audiences: &[&str],
        timing: &Timing,
    ) -> Result<Approved<'a>, Failure> {
        let caller = Caller::Client(self);
        if !self.may_issue {
            return Err(Failure::OAuth("unauthorized_client", forbidden("issue", "may").to_string()));
        }
        let asked: Vec<&str> =
            scope.map_or_else(|| self.scopes.iter().map(String::as_str).collect(), |scope| scope.split(' ').collect());
        let asked = || asked.iter().copied().filter(|scope| !scope.is_empty());
        self.check_scopes(asked()).map_err(|refusal| Failure::OAuth("invalid_scope", refusal.to_string()))?;
        let scopes = distinct(asked());
        let invalid_target = |refusal: Failure| Failure::OAuth("invalid_target", refusal.to_string());
        self.check_audiences(audiences.iter().copied()).map_err(invalid_target)?;

        let mut order = Order { claims: Vec::with_capacity(8), typ: Some(ACCESS_TOKEN_TYP.into()), ..Order::default() };
        let mut set = |name: &'static str, json: String| order.claims.push((name.into(), json.into()));
        set("client_id", quoted(&self.id));
        match &distinct(audiences.iter().copied())[..] {
            [] => {}
            [only] => set("aud", quoted(only)),
            several => set("aud", json!(several).to_string()),
        }
        if !scopes.is_empty() {
            set("scope", quoted(&scopes.join(" ")));
        }
        self.complete(&mut order).map_err(invalid_target)?;
        Ok(Approved { caller, order, ttl: caller.lifetime(None, timing)?, issuer: None, _checked: () })
    }

    fn check(&self, order: &Order<'_>) -> Result<(), Failure> {
        if !self.may_issue {
            return Err(forbidden("issue", "may"));
        }
        if order.typ.as_deref().is_some_and(|typ| same_typ(typ, ACCESS_TOKEN_TYP)) {
            return Err(Failure::Forbidden("clients get at+jwt tokens from /oauth/token alone".into()));
        }
        order.claims.iter().try_for_each(|(name, json)| self.check_claim(name, json))
    }

    fn check_claim(&self, name: &str, json: &str) -> Result<(), Failure> {
        let text = || serde_json::from_str::<String>(json).ok();
        match name {
            "sub" => match text() {
                Some(sub)
                    if self
                        .subjects
                        .as_ref()
                        .map_or(sub == self.id, |all| all.iter().any(|one| matches(one, &sub))) =>
                {
                    Ok(())
                }
                _ => Err(forbidden("issue for that \"sub\"", "subjects")),
            },
            "aud" => {
                let list = || serde_json::from_str::<Vec<String>>(json).ok().filter(|list| !list.is_empty());
                let audiences = text()
                    .map(|one| vec![one])
                    .or_else(list)
                    .ok_or_else(|| forbidden("issue with that \"aud\"", "audiences"))?;
                self.check_audiences(audiences.iter().map(String::as_str))
            }
            "scope" => self.check_scopes(
                text().ok_or_else(|| forbidden("have a \"scope\" that is not a string", "scopes"))?.split(' '),
            ),
            _ => match self.fixed_claims.iter().find(|(fixed, _)| fixed == name) {
                Some((_, fixed)) if serde_json::from_str::<Value>(fixed).ok() == serde_json::from_str(json).ok() => {
                    Ok(())
                }
                Some(_) => Err(forbidden(format!("change the claim {}", Quoted(name)), "fixed_claims")),
                None if self.claims.iter().any(|allowed| allowed == name) => Ok(()),
                None => Err(forbidden(format!("set the claim {}", Quoted(name)), "claims")),
            },
        }
    }

    fn check_audiences<'s>(&self, mut asked: impl Iterator<Item = &'s str>) -> Result<(), Failure> {
        let refused = asked.find(|audience| !Caller::Client(self).has_audience(audience));
        refused.map_or(Ok(()), |audience| {
            Err(forbidden(format!("issue for the audience {}", Quoted(audience)), "audiences"))
        })
    }

    fn check_scopes<'s>(&self, mut asked: impl Iterator<Item = &'s str>) -> Result<(), Failure> {
        let refused = asked.find(|scope| !self.scopes.iter().any(|own| own == scope));
        refused.map_or(Ok(()), |scope| Err(forbidden(format!("have the scope {}", Quoted(scope)), "scopes")))
    }

    /// Adds the default subject and audience, and the fixed claims as the policy spells them.
    fn complete<'a>(&'a self, order: &mut Order<'a>) -> Result<(), Failure> {
        // A token with no audience would be good wherever nobody checks for one.
        let audience = self.audiences.first().ok_or_else(|| forbidden("issue for any audience", "audiences"))?;
        for (name, default) in [("sub", &self.id), ("aud", audience)] {
            if order.claim(name).is_none() {
                order.claims.push((name.into(), quoted(default).into()));
            }
        }
        order.claims.retain(|(name, _)| !self.fixed_claims.iter().any(|(fixed, _)| fixed == name));
        order.claims.extend(self.fixed_claims.iter().map(|(name, json)| (Cow::from(name), Cow::from(json))));
        Ok(())
    }
}

/// Only granted names get this far, so the list stays short.
fn distinct<'s>(items: impl Iterator<Item = &'s str>) -> Vec<&'s str> {
    items.fold(Vec::new(), |mut kept, item| {
        kept.extend(Some(item).filter(|item| !kept.contains(item)));
        kept
    })
}

/// `*` stands for any run of characters.
fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once('*') else { return pattern == text };
    let (middle, end) = tail.rsplit_once('*').unwrap_or(("", tail));
    let inner = text.strip_prefix(head).and_then(|rest| rest.strip_suffix(end));
    inner.and_then(|inner| middle.split('*').try_fold(inner, |rest, part| Some(rest.split_once(part)?.1))).is_some()
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_pattern_must_cover_the_whole_subject() {
        for (pattern, yes, no) in [
            ("a", "a", "ab"),
            ("user:*", "user:", "xuser:1"),
            ("*@a.example", "x@a.example", "x@a.example.evil"),
            ("ab*ba", "abba", "aba"),
            ("a*b*c*d", "a-b-c-d", "a-c-b-d"),
        ] {
            assert!(super::matches(pattern, yes) && !super::matches(pattern, no), "{pattern}");
        }
    }
}
