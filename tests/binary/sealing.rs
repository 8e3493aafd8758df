//! Sealed keystores.

use std::os::unix::fs::PermissionsExt;

use crate::harness::*;

const VARIABLE: &str = "IAM_KEY_STORE_PASSPHRASE";
const PASSPHRASE: &str = "a long passphrase, with ümlauts";

fn sealed(keys: &[Value]) -> Site {
    let site = Site::with(keys).set(VARIABLE, PASSPHRASE);
    site.run(&["keys", "seal"]);
    site
}

#[track_caller]
fn assert_sealed(site: &Site) {
    let header = header(&site.read("keystore.jwks")).without(&["p2s"]);
    assert_eq!(header, json!({"alg": "PBES2-HS512+A256KW", "enc": "A256GCM", "cty": "jwk-set+json", "p2c": 210_000}));
}

#[test]
fn every_edit_keeps_it_sealed_and_every_change_reloads() {
    let site = sealed(&[ec("rsa1").and(json!({"ticket": 7}))]);
    let server = site.serve();
    site.file("in.json", ec("in").public().and(json!({"use": "sig"})).to_string());
    for (command, keys) in [
        (&["maintain"][..], 2),
        (&["add", "--alg", "ES256"], 3),
        (&["rotate"], 3),
        (&["import", "in.json"], 4),
        (&["revoke", "in"], 3),
    ] {
        site.run(&[&["keys"], command].concat());
        assert_sealed(&site);
        eventually(|| server.kids().len() == keys);
    }
    verified(&server.issue(json!({})), &site.exported());
    assert!(!server.log().contains(PASSPHRASE) && !server.log().contains("sealed"));
    site.run(&["keys", "unseal"]);
    assert_eq!(site.stored()[0].clone().without(&["retire_at"]), ec("rsa1").and(json!({"ticket": 7})));
    server.await_log("it is not sealed, although");
}

#[test]
fn a_new_keystore_is_born_sealed_and_unsealing_takes_it_from_everyone() {
    let site = Site::empty().set("IAM_KEY_STORE_PASSPHRASE_FILE", "passphrase");
    site.file("passphrase", format!("{PASSPHRASE}\r\n")).run(&["keys", "init", "--alg", "ES256"]);
    assert_sealed(&site);
    let site = site.set("IAM_KEY_STORE_PASSPHRASE_FILE", "").set(VARIABLE, PASSPHRASE);
    site.file("keystore.jwks", format!("\u{feff}{}\r\n", site.read("keystore.jwks")));
    std::fs::set_permissions(site.path("keystore.jwks"), PermissionsExt::from_mode(0o644)).unwrap();
    assert_eq!(site.warnings(), "");
    site.run(&["keys", "unseal"]);
    assert_eq!(site.path("keystore.jwks").metadata().unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn a_missing_or_wrong_passphrase_names_the_variable() {
    let site = sealed(&[ec("rsa1")]);
    for (passphrase, command) in
        [("", &["serve"][..]), ("hunter2", &["check"]), ("hunter2", &["keys", "rotate"]), ("", &["keys", "unseal"])]
    {
        let message = site.set(VARIABLE, passphrase).refusal(command);
        assert!(message.contains(VARIABLE) && !message.contains("hunter2"), "{message}");
    }
    assert_mentions(&Site::with(&[ec("rsa1")]).refusal(&["keys", "seal"]), &[VARIABLE]);
}

#[test]
fn damage_and_endless_iterations_are_refused() {
    let site = sealed(&[ec("rsa1")]);
    let text = site.read("keystore.jwks");
    let with =
        |members: Value| format!("{}.{}", b64(header(&text).and(members).to_string()), text.split_once('.').unwrap().1);
    for (content, phrase) in
        [(with(json!({"p2c": 5_000_001})), "p2c"), (with(json!({"x": 1})), "damaged"), (text[..300].into(), "cut off")]
    {
        assert_mentions(&site.file("keystore.jwks", content).refusal(&["check"]), &[phrase]);
    }
}

#[test]
fn the_passphrase_changes_with_every_replica_serving() {
    let old = sealed(&[ec("rsa1")]);
    let both = old.set(VARIABLE, "the next passphrase, as long").set("IAM_KEY_STORE_PREVIOUS_PASSPHRASE", PASSPHRASE);
    let (lagging, ready) = (old.serve(), both.serve());
    both.run(&["keys", "rotate"]);
    eventually(|| lagging.kids().len() == 2 && ready.kids().len() == 2);
    ready.await_log("previous passphrase");

    both.run(&["keys", "seal"]);
    let new = both.set("IAM_KEY_STORE_PREVIOUS_PASSPHRASE", "");
    new.run(&["keys", "add", "--alg", "ES256"]);
    eventually(|| ready.kids().len() == 3);
    assert_eq!(new.warnings(), "");
    old.refusal(&["check"]);
}
