//! The log and the fetches that callers share. `memory` has the rest of `docs/reference/limits.md`.

use rustix::process::Signal;

use crate::clients::{call, client_block};
use crate::harness::*;
use crate::verifying::trusted;
use crate::workloads::{ask, bearer, form, token, workload};

pub fn with_a_client() -> Site {
    let client = client_block("audiences = ['api']\nmay = ['issue', 'verify']");
    Site::with(&[ec("rsa1")]).policy(&client).set("IAM_ADMIN_LISTEN", "127.0.0.1:0")
}

pub fn metric(server: &Server, name: &str) -> u64 {
    let metrics = server.admin("/metrics").text;
    metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok()).unwrap()
}

#[test]
fn one_callers_junk_is_rationed_in_the_log_and_counted() {
    let server = with_a_client().serve();
    for _ in 0..300 {
        call(&server, "/oauth/introspect", "token=junk");
        call(&server, "/oauth/token", "grant_type=client_credentials&scope=all");
    }
    assert_eq!(server.verdict("junk", json!({})), "malformed");
    server.await_log("client=\"IAM_API_TOKEN\"");
    let logged = server.log().matches("client=\"billing\"").count() as u64;
    assert!(logged >= 100 && logged + metric(&server, "jwksd_log_lines_skipped_total") == 600 && logged < 600);
    assert_eq!(metric(&server, "jwksd_log_lines_lost_total"), 0);
}

/// A server whose log nobody reads, and the lines that wait there.
fn with_a_stalled_log(site: &Site) -> (Server, impl Iterator<Item = String>) {
    let (mut server, mut log) = Server::start_with_piped_log(site);
    server.address = log.find_map(|line| logged_address(&line, "listening")).unwrap();
    (server, log)
}

/// Asks for tokens with long audit lines until that is refused, and gives how many there were.
fn fill_the_log(server: &Server) -> usize {
    // Each of these takes six bytes in the log.
    let long = "\u{1}".repeat(500);
    let order = || server.order(json!({"claims": {"sub": long, "aud": long, "jti": long}})).status;
    let issued = (0..2000).take_while(|_| order() == 200).count();
    assert_eq!(order(), 503);
    issued
}

#[test]
fn a_log_that_nobody_reads_stops_the_caller_who_filled_it_and_loses_no_audit_line() {
    let site = with_a_client();
    let (server, mut log) = with_a_stalled_log(&site);
    let issued = fill_the_log(&server) + 1;
    assert_eq!([call(&server, "/v1/tokens", json!({"claims": {}})).status, server.get(JWKS).status], [200, 200]);
    assert_eq!(server.verdict("junk", json!({})), "malformed");
    let lines: Vec<_> = log.by_ref().take_while(|line| !line.contains("were dropped")).collect();
    assert_eq!(lines.iter().filter(|line| line.contains("token issued")).count(), issued);
    assert!(!lines.iter().any(|line| line.contains("token rejected")));
    eventually(|| server.order(json!({})).status == 200);
}

#[test]
fn the_exit_code_says_that_audit_lines_were_lost() {
    let site = with_a_client();
    let (mut server, _log) = with_a_stalled_log(&site);
    fill_the_log(&server);
    server.signal(Signal::INT);
    assert_eq!(server.process.wait().unwrap().code(), Some(1));
}

fn remote_set(name: &str, remote: &Remote, members: &str) -> String {
    trusted(name, &format!("issuer = 'idp'\njwks_uri = '{}/{name}'\n{members}", remote.url))
}

#[test]
fn while_a_remote_is_down_strangers_get_a_503_and_cause_no_early_fetch() {
    let remote = Remote::start("http");
    let policy = remote_set("idp", &remote, "") + &workload("deploy", "subject = 'job:1'");
    let server = Site::with(&[ec("rsa1")]).policy(&policy).serve();
    for pause in [0, 6] {
        std::thread::sleep(std::time::Duration::from_secs(pause));
        let good = token(json!({}));
        for answer in [
            ask(&server, &form("grant", &good)),
            ask(&server, &form("assertion", &good)),
            bearer(&server, &good, json!({})),
        ] {
            assert_eq!((answer.status, answer.header("retry-after")), (503, "5"));
        }
    }
    assert_eq!(remote.hits("/idp"), 1);
    assert_eq!(server.verdict(&token(json!({"aud": "api"})), json!({"issuer": "idp"})), "unknown_key");
    assert_eq!(remote.hits("/idp"), 2, "an authenticated caller may try again sooner");
}

#[test]
fn a_hung_key_set_neither_delays_another_of_its_issuer_nor_is_fetched_for_it() {
    let remote = Remote::start("http");
    remote.put_raw("/hung", "");
    remote.put("/idp", key_set(&[ec("theirs").public()]));
    let clients =
        workload("other", "subject = 'job:1'").replace("'idp'", "'hung'") + &workload("deploy", "subject = 'job:1'");
    let sets = remote_set("hung", &remote, "refetch_interval = '1s'") + &remote_set("idp", &remote, "");
    let server = Site::with(&[ec("rsa1")]).policy(&(sets + &clients)).serve();
    assert_eq!(bearer(&server, &token(json!({})), json!({})).status, 200);
    server.await_log("key_set=\"idp\" outside_iss=\"idp\"");
    assert!(!server.log().contains("fetch failed"), "the first token waited for the hung set");
    server.await_log("fetch failed");
    std::thread::sleep(std::time::Duration::from_secs(2));
    assert_eq!((bearer(&server, &token(json!({})), json!({})).status, remote.hits("/hung")), (200, 1));
}
