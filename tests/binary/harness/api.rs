//! What a client says to the public listener, whether that is in a process of its own or in the test's.

use reqwest::blocking::RequestBuilder;

use super::*;

pub trait Api {
    fn request(&self, method: &str, path: &str) -> RequestBuilder;

    fn send(&self, request: RequestBuilder) -> Answer;

    fn get(&self, path: &str) -> Answer {
        self.send(self.request("GET", path))
    }

    fn post(&self, path: &str, body: impl ToString) -> Answer {
        self.send(self.request("POST", path).bearer_auth(API_TOKEN).body(body.to_string()))
    }

    fn keys(&self) -> Vec<Value> {
        keys_of(&self.get(JWKS).text)
    }

    fn kids(&self) -> Vec<String> {
        kids(&self.keys())
    }

    /// Asks for a token for alice, with `options` added to the request.
    fn order(&self, options: Value) -> Answer {
        self.post("/v1/tokens", json!({"claims": {"sub": "alice", "aud": "api"}}).and(options))
    }

    #[track_caller]
    fn issue(&self, options: Value) -> String {
        self.order(options).string("token")
    }

    #[track_caller]
    fn signer(&self) -> String {
        header(&self.issue(json!({})))["kid"].as_str().unwrap().into()
    }

    /// "valid", or the error's code. The audience is "api" unless `expected` says otherwise.
    #[track_caller]
    fn verdict(&self, token: &str, expected: Value) -> String {
        let answer = self.post("/v1/tokens/verify", json!({"token": token, "audience": "api"}).and(expected));
        assert!([200, 422].contains(&answer.status), "{answer:?}");
        if answer.status == 200 { "valid".into() } else { answer.string("error") }
    }

    fn decrypt(&self, token: &str) -> Answer {
        self.post("/v1/tokens/decrypt", json!({"token": token}))
    }
}
