//! Signing, encrypting and decrypting, and which key does it.

use crate::harness::*;

const METHODS: [&str; 6] = ["A128GCM", "A192GCM", "A256GCM", "A128CBC-HS256", "A192CBC-HS384", "A256CBC-HS512"];

#[test]
fn every_algorithm_signs() {
    let keys = a_key_for_each_algorithm();
    let server = Site::with(&keys).in_process();
    let known = [server.keys(), keys.iter().filter(|key| key["kty"] == "oct").cloned().collect()].concat();
    for alg in kids(&keys) {
        let answer = server.order(json!({"kid": alg}));
        let claims = verified(&answer.string("token"), &known);
        assert_eq!(header(&answer.string("token")), json!({"alg": alg, "kid": alg, "typ": "JWT"}));
        assert_eq!(answer.json().without(&["token"]), json!({"kid": alg, "alg": alg, "expires_at": claims["exp"]}));
    }
}

#[test]
fn every_key_management_algorithm_works_with_every_method() {
    let mut keys = vec![ec("signer")];
    for (kinds, algs) in [
        ("RSA", "RSA-OAEP RSA-OAEP-256 RSA-OAEP-384 RSA-OAEP-512"),
        ("P-256 P-384 P-521 X25519", "ECDH-ES ECDH-ES+A128KW ECDH-ES+A192KW ECDH-ES+A256KW"),
        ("oct128", "A128KW A128GCMKW"),
        ("oct192", "A192KW A192GCMKW"),
        ("oct256", "A256KW A256GCMKW"),
    ] {
        for (kind, alg) in kinds.split(' ').flat_map(|kind| algs.split(' ').map(move |alg| (kind, alg))) {
            keys.push(key("to", kind).and(json!({"kid": format!("{kind} {alg}"), "alg": alg})));
        }
    }
    let server = Site::with(&keys).in_process();
    for (recipient, enc) in keys[1..].iter().flat_map(|key| METHODS.map(|enc| (key, enc))) {
        let token = server.issue(json!({"encrypt": {"kid": recipient["kid"], "enc": enc}}));
        let expected = json!({"alg": recipient["alg"], "enc": enc, "kid": recipient["kid"], "cty": "JWT"});
        assert_eq!(header(&token).without(&["epk", "iv", "tag"]), expected);
        assert_eq!(verified(&server.decrypt(&token).string("plaintext"), &server.keys())["sub"], "alice");
    }
}

#[test]
fn a_direct_key_decides_the_method_where_the_default_does_not_fit() {
    let short = key("short", "oct128").and(json!({"use": "enc"}));
    let server =
        Site::with(&[ec("signer"), short, key("cbc", "oct256").and(json!({"alg": "A128CBC-HS256"}))]).in_process();
    for (kid, enc) in [("short", "A128GCM"), ("cbc", "A128CBC-HS256")] {
        let token = server.issue(json!({"encrypt": {"kid": kid}}));
        assert_eq!([&header(&token)["alg"], &header(&token)["enc"]], ["dir", enc]);
        assert_eq!(server.decrypt(&token).status, 200);
        assert_eq!(server.order(json!({"encrypt": {"kid": kid, "enc": "A256GCM"}})).status, 400);
    }
    assert_eq!(server.order(json!({"encrypt": true})).status, 503, "a shared secret is never a default");
}

#[test]
fn indigo_spellings_choose_the_keys_and_algorithms() {
    let server = Site::with(&[rsa("rsa1"), rsa("rsa2"), rsa("jwe")])
        .set("IAM_JWK_DEFAULT_KEY_ID", "rsa2")
        .set("IAM_JWK_DEFAULT_JWS_ALGORITHM", "ps384")
        .set("IAM_JWK_DEFAULT_JWE_ENCRYPT_KEY_ID", "jwe")
        .set("IAM_JWT_DEFAULT_JWE_ALGORITHM", "RSA_OAEP_512")
        .set("IAM_JWE_ENCRYPTION_METHOD", "A128CBC_HS256")
        .in_process();
    let token = server.issue(json!({"encrypt": true}));
    assert_eq!(header(&token), json!({"alg": "RSA-OAEP-512", "enc": "A128CBC-HS256", "kid": "jwe", "cty": "JWT"}));
    assert_eq!(
        header(&server.decrypt(&token).string("plaintext")),
        json!({"alg": "PS384", "kid": "rsa2", "typ": "JWT"})
    );
    assert_eq!(server.order(json!({"kid": "jwe"})).status, 400);
}

#[test]
fn a_signer_decrypts_only_when_a_variable_names_it() {
    let site = Site::with(&[rsa("rsa1"), rsa("partner").and(json!({"use": "enc"})).public()]);
    let doubling = site.set("IAM_JWK_DEFAULT_JWE_ENCRYPT_KEY_ID", "rsa1");
    assert_mentions(&doubling.warnings(), &["both signs and encrypts"]);
    let (plain, doubling) = (site.in_process(), doubling.in_process());
    assert_eq!(plain.order(json!({"encrypt": true})).status, 503, "a recipient's key is never a default");
    let token = doubling.issue(json!({"encrypt": true}));
    assert_eq!([doubling.decrypt(&token).status, plain.decrypt(&token).status], [200, 422]);
}

#[test]
fn with_no_default_the_first_private_asymmetric_signing_key_signs() {
    let others =
        [key("h", "oct256").and(json!({"alg": "HS256"})), ec("enc").and(json!({"use": "enc"})), ec("old").public()];
    assert_eq!(Site::with(&[&others[..], &[ec("a"), ec("b")]].concat()).in_process().signer(), "a");
    let publisher = Site::with(&others).in_process();
    assert_eq!((publisher.kids(), publisher.order(json!({})).status), (vec!["enc".into(), "old".into()], 503));
}

#[test]
fn alg_picks_the_default_or_else_the_only_key_that_fits() {
    let keys = [
        rsa("rsa2"),
        rsa("rsa1"),
        ec("a"),
        ec("b"),
        key("c", "P-384"),
        key("h", "oct256").and(json!({"alg": "HS256"})),
    ];
    let server = Site::with(&keys).in_process();
    assert_eq!(["RS256", "ES384"].map(|alg| server.order(json!({"alg": alg})).string("kid")), ["rsa1", "c"]);
    assert_eq!(["ES256", "HS256", "PS256"].map(|alg| server.order(json!({"alg": alg})).status), [400; 3]);
}

#[test]
fn claims_pass_through_to_the_digit() {
    let server = Site::with(&[ec("ec1")]).in_process();
    let claims =
        r#""sub":"Zoë \"名\" \\","aud":["one"],"big":18446744073709551617,"f":1.10,"nested":{"a":[null]},"jti":"mine""#;
    let token = server
        .post("/v1/tokens", format!(r#"{{"claims":{{{claims}}},"ttl":120,"typ":"secevent+jwt"}}"#))
        .string("token");
    let iat = verified(&token, &server.keys())["iat"].as_i64().unwrap();
    assert_eq!(segment(&token, 1), format!(r#"{{"iss":"{ISSUER}","iat":{iat},"exp":{},{claims}}}"#, iat + 120));
    assert!((iat - now()).abs() < 30 && header(&token)["typ"] == "secevent+jwt");
    let jti = || verified(&server.issue(json!({})), &server.keys())["jti"].as_str().unwrap().to_owned();
    assert_ne!(jti(), jti());
}

#[test]
fn a_bad_request_says_what_to_change() {
    let server = Site::with(&[ec("ec1")]).in_process();
    for (body, phrase) in [
        ("", "not valid JSON"),
        ("[]", "JSON object"),
        ("{}", "\"claims\" is missing"),
        (r#"{"claims":[]}"#, "JSON object"),
        (r#"{"claims":{"\u0069ss":"x"}}"#, "\"iss\""),
        (r#"{"claims":{"sub":"a","sub":"b"}}"#, "\"sub\" twice"),
        (r#"{"claims":{},"claims":{}}"#, "twice"),
        (r#"{"claims":{},"tll":5}"#, "\"tll\""),
        (r#"{"claims":{},"ttl":86401}"#, "IAM_MAX_TOKEN_LIFETIME"),
        (r#"{"claims":{},"ttl":1e99}"#, "IAM_MAX_TOKEN_LIFETIME"),
        (r#"{"claims":{},"ttl":0}"#, "at least 1"),
        (r#"{"claims":{},"ttl":"60"}"#, "whole number"),
        (r#"{"claims":{},"alg":"none"}"#, "signs nothing"),
        (r#"{"claims":{},"kid":"nope"}"#, "\"nope\""),
        (r#"{"claims":{},"kid":"ec1","alg":"RS256"}"#, "only with ES256"),
        (r#"{"claims":{},"typ":"a b"}"#, "media type"),
        (r#"{"claims":{},"encrypt":"yes"}"#, "must be true"),
        (r#"{"claims":{},"encrypt":{"zip":"DEF"}}"#, "\"zip\""),
        (r#"{"claims":{},"encrypt":{"kid":"ec1"}}"#, "encrypted to"),
    ] {
        let answer = server.post("/v1/tokens", body);
        assert_eq!((answer.status, &*answer.string("error")), (400, "invalid_request"), "{body}");
        assert_mentions(&answer.string("error_description"), &[phrase]);
    }
}

#[test]
fn nothing_is_done_without_the_secret() {
    let site = Site::with(&[ec("ec1")]);
    let (guarded, closed) = (site.in_process(), site.set("IAM_API_TOKEN", "").in_process());
    let (short, long) = (format!("Bearer {}", &API_TOKEN[1..]), format!("Bearer {API_TOKEN}0"));
    for path in ["/v1/tokens", "/v1/tokens/verify", "/v1/tokens/decrypt", "/oauth/token", "/oauth/introspect"] {
        for credential in ["", "Bearer", "Bearer ", &short, &long, API_TOKEN, &format!("Basic {API_TOKEN}")] {
            let answer =
                guarded.send(guarded.request("POST", path).header("authorization", credential).body("not even JSON"));
            assert_eq!(answer.status, 401, "{credential}");
            assert_mentions(answer.header("www-authenticate"), &["realm"]);
        }
        assert_eq!(closed.post(path, "{}").status, 401);
    }
}

#[test]
fn every_kind_of_damage_gets_the_same_answer() {
    let kinds = [
        ("RSA", "RSA-OAEP-256"),
        ("P-384", "ECDH-ES+A192KW"),
        ("oct192", "A192KW"),
        ("oct128", "A128GCMKW"),
        ("oct192", "A192GCMKW"),
        ("oct256", "A256GCMKW"),
    ];
    let mut keys = kinds.map(|(kind, alg)| key(alg, kind).and(json!({"alg": alg}))).to_vec();
    keys.push(ec("ec1"));
    let server = Site::with(&keys).in_process();
    let mut answers = std::collections::HashSet::new();
    for (alg, enc) in kinds.iter().flat_map(|(_, alg)| [(alg, "A128GCM"), (alg, "A128CBC-HS256")]) {
        let token = server.issue(json!({"encrypt": {"kid": alg, "enc": enc}}));
        let parts: Vec<Vec<u8>> = token.split('.').map(unb64).collect();
        let damages: [fn(&mut Vec<u8>); 3] = [|part| part[0] ^= 1, |part| _ = part.pop(), Vec::clear];
        for (index, damage) in (1..5).flat_map(|index| damages.map(|damage| (index, damage))) {
            let mut parts = parts.clone();
            damage(&mut parts[index]);
            answers.insert(server.decrypt(&parts.iter().map(b64).collect::<Vec<_>>().join(".")).text);
        }
        for (member, value) in
            ["iv", "tag"].iter().flat_map(|member| [json!(null), json!("AAAA"), json!(7)].map(|value| (member, value)))
        {
            let mut changed = header(&token);
            changed[member] = value;
            let (_, rest) = token.split_once('.').unwrap();
            answers.insert(server.decrypt(&format!("{}.{rest}", b64(changed.to_string()))).text);
        }
        let mut shifted = parts.clone();
        let moved = shifted[4].remove(0);
        shifted[3].push(moved);
        answers.insert(server.decrypt(&shifted.iter().map(b64).collect::<Vec<_>>().join(".")).text);
    }
    assert!(answers.len() == 1 && answers.iter().all(|text| text.contains("decryption_failed")), "{answers:?}");
}

#[test]
fn dangerous_algorithms_are_refused_by_name() {
    let server = Site::with(&[ec("ec1")]).in_process();
    for (header, verdict) in [
        (json!({"alg": "RSA1_5", "enc": "A128GCM"}), "algorithm_not_allowed"),
        (json!({"alg": "dir", "enc": "A128GCM", "zip": "DEF"}), "algorithm_not_allowed"),
        (json!({"alg": "PBES2-HS512+A256KW", "enc": "A128GCM", "p2c": 1 << 30}), "algorithm_not_allowed"),
        (json!({"alg": "dir", "enc": "A128GCM", "crit": ["x"]}), "malformed"),
        (json!({"alg": "dir"}), "malformed"),
    ] {
        let answer = server.decrypt(&format!("{}....", b64(header.to_string())));
        assert_eq!((answer.status, &*answer.string("error")), (422, verdict), "{header}");
    }
}

#[test]
fn a_retired_series_or_a_successor_with_no_use_confuses_no_default() {
    let enc = |kid| ec(kid).and(json!({"use": "enc"}));
    let unmarked = ec("next").and(json!({"series": "jwe", "active_from": 1}));
    let server =
        Site::with(&[enc("old").and(json!({"retire_at": 1})), enc("jwe"), unmarked, ec("signer")]).in_process();
    assert_eq!(
        (server.signer().as_str(), &header(&server.issue(json!({"encrypt": true})))["kid"]),
        ("signer", &json!("jwe"))
    );
}
