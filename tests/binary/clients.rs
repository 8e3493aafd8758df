//! Clients, their rights, and the OAuth routes.

use sha2::Digest;

use crate::harness::*;
use crate::verifying::{claims, trusted};

pub const SECRET: &str = "billing+0123456789%abcdef:0123456789";
const RIGHTS: &str = r#"
may = ["issue", "verify"]
audiences = ["api", "https://reports.example"]
scopes = ["read", "write"]
subjects = ["user:*"]
claims = ["email"]
fixed_claims = { tenant = "a", tier = { level = 2 } }
max_ttl = "15m"
"#;

pub fn client_block(members: &str) -> String {
    let digest: String = sha2::Sha256::digest(SECRET).iter().map(|byte| format!("{byte:02X}")).collect();
    format!("[[client]]\nid = \"billing\"\nsecret_sha256 = [\"{}\", \"{digest}\"]\n{members}\n", "0".repeat(64))
}

fn site(members: &str) -> Site {
    let enc = |kid| ec(kid).and(json!({"use": "enc"}));
    Site::with(&[ec("rsa1"), key("other", "P-384"), enc("jwe1"), enc("jwe2")]).policy(&client_block(members))
}

pub fn call(server: &impl Api, path: &str, body: impl ToString) -> Answer {
    server.send(server.request("POST", path).basic_auth("billing", Some(SECRET)).body(body.to_string()))
}

#[test]
fn a_client_gets_its_defaults_and_nothing_beyond_its_policy() {
    let server = site(RIGHTS).serve();
    let got = verified(&call(&server, "/v1/tokens", json!({"claims": {}})).string("token"), &server.keys());
    assert_eq!(got["exp"].as_i64().unwrap() - got["iat"].as_i64().unwrap(), 900);
    assert_eq!(
        got.without(&["iat", "exp", "jti"]),
        json!({"iss": ISSUER, "sub": "billing", "aud": "api", "tenant": "a", "tier": {"level": 2}})
    );

    let allowed = json!({"sub": "user:1", "aud": ["https://reports.example"], "scope": "write read", "email": "x", "tenant": "a"});
    let status = |changes: Value, options: Value| {
        call(&server, "/v1/tokens", json!({"claims": allowed.clone().and(changes)}).and(options)).status
    };
    assert_eq!(status(json!({}), json!({"ttl": 900, "kid": "rsa1"})), 200);
    for changes in [
        json!({"sub": "admin"}),
        json!({"aud": ["api", "vault"]}),
        json!({"aud": []}),
        json!({"scope": "read admin"}),
        json!({"groups": []}),
        json!({"tenant": "b"}),
    ] {
        assert_eq!(status(changes.clone(), json!({})), 403, "{changes}");
    }
    for options in
        [json!({"ttl": 901}), json!({"kid": "other"}), json!({"alg": "ES384"}), json!({"typ": "application/at+JWT"})]
    {
        assert_eq!(status(json!({}), options.clone()), 403, "{options}");
    }
    server.await_log("request refused client=\"billing\"");
}

#[test]
fn an_absent_list_grants_nothing() {
    let (bare, issuing) = (site("").in_process(), site("audiences = ['api']").in_process());
    assert_eq!(call(&bare, "/v1/tokens", json!({"claims": {}})).status, 403);
    let token = issuing.issue(json!({}));
    for (path, body) in [
        ("/v1/tokens", json!({"claims": {"sub": "user:1"}})),
        ("/v1/tokens", json!({"claims": {"scope": "read"}})),
        ("/v1/tokens/verify", json!({"token": token, "audience": "api"})),
        ("/v1/tokens/decrypt", json!({"token": token})),
    ] {
        assert_eq!(call(&issuing, path, &body).string("error"), "forbidden", "{body}");
    }
    assert_eq!(call(&issuing, "/oauth/introspect", format!("token={token}")).status, 403);
}

#[test]
fn a_client_signs_with_its_own_keys_and_issuer() {
    let server = site("audiences = ['api']\nkeys = ['other']\nissuer = 'billing'").in_process();
    let answer = call(&server, "/v1/tokens", json!({"claims": {}}));
    assert_eq!(
        (answer.string("kid").as_str(), &verified(&answer.string("token"), &server.keys())["iss"]),
        ("other", &json!("billing"))
    );
    assert_eq!(call(&server, "/v1/tokens", json!({"claims": {}, "kid": "rsa1"})).status, 403);
    let access_token = call(&server, "/oauth/token", "grant_type=client_credentials").string("access_token");
    assert_eq!(verified(&access_token, &server.keys())["iss"], ISSUER);
}

#[test]
fn a_client_verifies_and_decrypts_only_with_what_it_is_given() {
    let sets =
        ["mine", "theirs"].map(|name| trusted(name, &format!("issuer = '{name}'\njwks_file = 'idp.json'"))).concat();
    let site = site(&format!("{RIGHTS}decrypt_keys = ['jwe1']\nkey_sets = ['mine']\n{sets}"));
    let server = site.file("idp.json", key_set(&[ec("idp").public()])).serve();
    let to = |kid| server.issue(json!({"encrypt": {"kid": kid}}));
    let from = |issuer| json!({"token": signed_by(&ec("idp"), json!({}), claims(issuer)), "issuer": issuer});
    for (status, body) in [
        (200, json!({"token": to("jwe1")})),
        (422, json!({"token": to("jwe2")})),
        (403, json!({"token": to("jwe1"), "audience": "vault"})),
        (403, json!({"token": to("jwe1"), "audience": null, "any_audience": true})),
        (200, from("mine")),
        (422, from("theirs")),
    ] {
        assert_eq!(
            call(&server, "/v1/tokens/verify", json!({"audience": "api"}).and(body.clone())).status,
            status,
            "{body}"
        );
    }
    assert_eq!(
        ["jwe1", "jwe2"].map(|kid| call(&server, "/v1/tokens/decrypt", json!({"token": to(kid)})).status),
        [200, 422]
    );
    let junk = |kid| format!("{}....", b64(json!({"alg": "ECDH-ES", "enc": "A128GCM", "kid": kid}).to_string()));
    let [own, forbidden, absent] =
        ["jwe1", "jwe2", "nobody"].map(|kid| call(&server, "/v1/tokens/decrypt", json!({"token": junk(kid)})).text);
    assert!(own == forbidden && own == absent, "{own} {forbidden} {absent}");
    server.await_log("may not decrypt with that key");
}

#[test]
fn client_credentials_give_an_rfc_9068_token() {
    let server = site(RIGHTS).in_process();
    assert_eq!(server.get(DISCOVERY).json()["token_endpoint"], format!("{ISSUER}/oauth/token"));
    let answer = call(
        &server,
        "/oauth/token",
        "grant_type=client_credentials&scope=read+read&resource=https://reports.example&x=1",
    );
    assert_eq!(
        answer.json().without(&["access_token"]),
        json!({"token_type": "Bearer", "expires_in": 900, "scope": "read"})
    );
    let (token, expected) = (
        answer.string("access_token"),
        json!({"sub": "billing", "client_id": "billing", "aud": "https://reports.example", "scope": "read", "tenant": "a"}),
    );
    assert_eq!(
        (verified(&token, &server.keys()).without(&["iss", "iat", "exp", "jti", "tier"]), &header(&token)["typ"]),
        (expected, &json!("at+jwt"))
    );

    let escaped: String = form_urlencoded::byte_serialize(SECRET.as_bytes()).collect();
    let post = || server.request("POST", "/oauth/token");
    assert_eq!(
        server
            .send(post().body(format!("grant_type=client_credentials&client_id=billing&client_secret={escaped}")))
            .string("scope"),
        "read write"
    );
    assert_eq!(
        server.send(post().basic_auth("billing", Some(&escaped)).body("grant_type=client_credentials")).status,
        200
    );
    for request in [
        post().basic_auth("billing", Some("wrong")),
        post().basic_auth("nobody", Some(SECRET)),
        post().body("client_id=billing"),
    ] {
        let answer = server.send(request);
        assert_eq!(
            (answer.status, &*answer.string("error"), answer.header("www-authenticate")),
            (401, "invalid_client", "Basic realm=\"jwksd\"")
        );
    }
    for (form, error) in [
        ("", "invalid_request"),
        ("grant_type=password", "unsupported_grant_type"),
        ("grant_type=client_credentials&scope=read&scope=write", "invalid_request"),
        ("grant_type=client_credentials&client_secret=x", "invalid_request"),
        ("grant_type=client_credentials&scope=%C3%A4%22", "invalid_scope"),
        ("grant_type=client_credentials&audience=api&resource=vault", "invalid_target"),
    ] {
        let answer = call(&server, "/oauth/token", form);
        assert_eq!((answer.status, &*answer.string("error")), (400, error));
        assert!(answer.string("error_description").chars().all(|c| c.is_ascii() && !"\"\\".contains(c)));
    }
}

#[test]
fn introspection_is_active_only_for_our_own_live_access_tokens() {
    let server = site(RIGHTS).serve();
    let introspect = |token: &str| call(&server, "/oauth/introspect", format!("token={token}")).json();
    let token = call(&server, "/oauth/token", "grant_type=client_credentials").string("access_token");
    assert_eq!(
        introspect(&token),
        verified(&token, &server.keys()).and(json!({"active": true, "token_type": "Bearer"}))
    );
    let made = |changes: Value| signed_by(&ec("rsa1"), json!({"typ": "at+jwt"}), claims(ISSUER).and(changes));
    assert_eq!(introspect(&made(json!({"active": false})))["active"], true);
    for token in [
        server.issue(json!({})),
        made(json!({"aud": "vault"})),
        made(json!({"exp": now() - 1})),
        made(json!({"iss": "x"})),
        "a.b.c.d.e".into(),
    ] {
        assert_eq!(introspect(&token), json!({"active": false}));
    }
    server.await_log("client=\"billing\" issuer=\"https://id.example\" kid=\"rsa1\" reason=\"wrong_audience\"");
    let answer = send(server.request("POST", "/oauth/introspect").bearer_auth("wrong").body("token=a"));
    assert!(answer.status == 401 && answer.header("www-authenticate").starts_with("Bearer "), "{answer:?}");
}

#[test]
fn a_huge_claim_is_cut_in_the_audit_line() {
    let server = site(RIGHTS).serve();
    let huge = "é".repeat(40_000);
    server.issue(json!({"claims": {"sub": huge, "aud": [huge], "jti": huge}}));
    server.await_log("é…\" exp=");
    assert!(server.log().lines().all(|line| line.len() < 2000));
}

#[test]
fn the_policy_reloads_and_a_bad_one_changes_nothing() {
    let site = site(RIGHTS);
    let server = site.serve();
    let status = || call(&server, "/v1/tokens", json!({"claims": {}})).status;
    site.policy(&client_block("audience = ['api']"));
    server.await_log("line 4");
    assert_eq!(status(), 200);
    site.policy("");
    eventually(|| status() == 401);
    assert_eq!(server.get(DISCOVERY).json().get("introspection_endpoint"), None);
}

#[test]
fn a_slip_in_the_policy_is_an_error_with_its_line_and_no_value() {
    let one = |members: &str| format!("\n[[client]]\nid = 'a'\n{members}");
    for (policy, phrases) in [
        (client_block("max_tll = '1m'"), &["line 4", "max_tll", "max_ttl"][..]),
        (client_block("may = ['hunter2']"), &["line 4", "`issue` or `verify`"]),
        (client_block("max_ttl = 'hunter2'"), &["line 1", "max_ttl"]),
        (client_block("claims = ['aud']"), &["\"aud\" cannot be"]),
        (client_block("fixed_claims = { exp = 1 }"), &["\"exp\" cannot be"]),
        (client_block("scopes = ['read write']"), &["one word"]),
        (client_block("key_sets = ['idp']"), &["no [[key_set]]"]),
        (client_block("").repeat(2), &["line 5", "another client"]),
        (one("audiences = 'hunter2'"), &["line 4", "a list"]),
        (one("secret_sha256 = 'hunter2'"), &["line 2", "64 hex"]),
        ("\n[client]\nid = 'a'".into(), &["line 2", "[[client]]"]),
        ("[key_set]\nname = 'a'".into(), &["line 1", "[[key_set]]"]),
        (one("[client.identity]\nkey_set = 'a'"), &["line 4", "[[client.identity]]"]),
        (format!("```toml\n{}```", client_block("")), &["line 1", "Markdown fence"]),
        (one("secret_sha256 = ['hunter2']"), &["line 2", "64 hex"]),
        (one("secret = hunter2"), &["line 4"]),
        ("[[clients]]".into(), &["line 1", "clients"]),
        (trusted("idp", "isuer = 'x'"), &["line 4", "isuer"]),
        (trusted("idp", ""), &["needs jwks_uri"]),
        (trusted("idp", "jwks_uri = 'http://idp.example/keys'"), &["must be https"]),
        (trusted("idp", "jwks_file = 'gone.json'"), &["gone.json does not exist"]),
        (trusted("idp", "issuer = 'https://idp.example'").replace("ES256", "HS256"), &["only a jwks_file"]),
        (trusted("idp", "issuer = 'https://idp.example'").replace("ES256", "none"), &["signs nothing"]),
        (client_block("").repeat(10_001), &["limit of 10000"]),
    ] {
        let message = Site::with(&[ec("rsa1")]).policy(&policy).refusal(&["check"]);
        assert_mentions(&message, phrases);
        assert!(!message.contains("hunter2"), "{message}");
    }
    assert_mentions(&site("keys = ['gone']").warnings(), &["\"gone\"", "no audiences"]);
}

#[test]
fn a_comma_smuggles_no_second_scope() {
    let server = site("audiences = ['api']\nscope_paths = ['storage.read:/data', 'storage.read:/a,b']").in_process();
    let ask = |scope: &str| call(&server, "/oauth/token", format!("grant_type=client_credentials&scope={scope}"));
    assert_eq!(ask("storage.read:/data/x,storage.modify:/").string("error"), "invalid_scope");
    assert_eq!(ask("storage.read:/a,b/c").status, 200);
    assert_eq!(call(&server, "/v1/tokens", json!({"claims": {"scope": "storage.read:/data/x,y"}})).status, 403);
}

#[test]
fn a_new_client_works_as_printed() {
    let printed = Site::empty().run(&["clients", "new", "a \"b\"", "--audience", "api"]);
    let secret = printed.lines().next().unwrap().rsplit(' ').next().unwrap();
    let server = Site::with(&[ec("rsa1")]).policy(&printed).serve();
    assert_eq!(
        send(server.request("POST", "/v1/tokens").basic_auth("a \"b\"", Some(secret)).body(r#"{"claims":{}}"#)).status,
        200
    );
    server.await_log("delete that comment");
    assert_mentions(&Site::empty().refusal(&["clients", "new", "a", "--scope", "read write"]), &["one word"]);
}

#[test]
fn an_audience_that_is_not_the_clients_own_is_tried_as_a_list() {
    let server = site("audiences = ['a', 'b', 'c d', 'c']").in_process();
    let audience = |parameters: &str| {
        let answer = call(&server, "/oauth/token", format!("grant_type=client_credentials&{parameters}"));
        match answer.json()["access_token"].as_str() {
            Some(token) => verified(token, &server.keys())["aud"].clone(),
            None => answer.json()["error"].clone(),
        }
    };
    assert_eq!(
        [audience("audience=b+a"), audience("audience=c+d"), audience("aud=b")],
        [json!(["b", "a"]), json!("c d"), json!("a")]
    );
    assert_eq!(["audience=a+x", "audience=+", "resource=a+b"].map(audience), ["invalid_target"; 3]);
}

#[test]
fn an_access_token_carries_the_headers_that_the_policy_names() {
    let policy = client_block("audiences = ['a']\naccess_token_headers = ['x5c', 'jku', 'x5c']");
    let site = Site::empty().policy(&policy);
    site.run(&["keys", "init", "--alg", "ES256", "--certificate"]);
    let server = site.in_process();
    let header = header(&call(&server, "/oauth/token", "grant_type=client_credentials").string("access_token"));
    assert_eq!((&header["x5c"], &header["typ"]), (&server.keys()[0]["x5c"], &json!("at+jwt")));

    let without = Site::with(&[ec("rsa1")]).policy(&policy);
    assert_mentions(&without.warnings(), &["access_token_headers need a certificate"]);
    assert_eq!(call(&without.in_process(), "/oauth/token", "grant_type=client_credentials").status, 503);
    assert_mentions(&without.policy(&policy.replace("jku", "kid")).refusal(&["check"]), &["may list only"]);
}
