//! Limits, deadlines and signals.

use std::io::Write;
use std::net::TcpStream;
use std::time::{Duration, Instant};

use rustix::process::Signal;

use crate::clients::client_block;
use crate::harness::wire::http2::{self, GOAWAY};
use crate::harness::wire::*;
use crate::harness::*;
use crate::https::secure_site;

/// It takes 32 connections.
fn with_few_descriptors(site: &Site) -> Server {
    let mut shell = site.program("/bin/sh");
    shell.args(["-c", "ulimit -n 128; exec \"$0\"", env!("CARGO_BIN_EXE_jwksd")]);
    Server::start(site, shell)
}

#[test]
fn oversized_and_overnested_requests_are_refused_with_an_answer_that_arrives() {
    // After a 413, the server takes the rest of the body for 1 s.
    within_a_deadline(|| {
        let server = Site::with(&[ec("rsa1")]).serve();
        let sized = |bytes: usize| format!(r#"{{"claims":{{"a":"{}"}}}}"#, "x".repeat(bytes - 19));
        assert_eq!(
            [256 << 10, (256 << 10) + 1].map(|bytes| server.post("/v1/tokens", sized(bytes)).status),
            [200, 413]
        );
        assert_mentions(
            &until_closed(&mut open(&server, post_head(8 << 20) + &sized(8 << 20))),
            &["HTTP/1.1 413", "connection: close"],
        );
        let chunked =
            post_head(0).replace("Content-Length: 0", "Transfer-Encoding: chunked") + "50000\r\n" + &sized(0x50000);
        assert_mentions(&until_closed(&mut open(&server, chunked)), &["HTTP/1.1 413"]);
        assert_mentions(&server.post("/v1/tokens", "[".repeat(50_000)).text, &["deeper than 64"]);
        assert_mentions(
            &next_answer(&mut open(&server, GET.replace("Host: x", &format!("A: {}", "x".repeat(200_000))))),
            &["HTTP/1.1 431"],
        );
    });
}

/// Waits until the server closes the connection, which must take ten seconds from `started`. Gives what it said.
#[track_caller]
fn until_timed_out(mut socket: TcpStream, started: Instant) -> String {
    let said = until_closed(&mut socket);
    assert!(started.elapsed() >= Duration::from_secs(10));
    said
}

#[test]
fn a_request_or_a_handshake_that_stalls_is_closed_after_ten_seconds() {
    // A pause of the server, just as a connection arrives, shortens its ten seconds.
    within_a_deadline(|| {
        let (server, secure, started) = (Site::with(&[ec("rsa1")]).serve(), secure_site().0.serve(), Instant::now());
        let mut second_request = open(&server, GET);
        assert_mentions(&next_answer(&mut second_request), &["200 OK"]);
        second_request.write_all(b"GET /jw").unwrap();
        let half_a_client_hello = b"\x16\x03\x01\x02\x00\x01";
        let stalled = [
            ("no byte", open(&server, ""), ""),
            ("half a request line", open(&server, "GET /jw"), ""),
            ("half a second request", second_request, ""),
            ("half a body", open(&server, post_head(99) + "{"), "HTTP/1.1 408"),
            ("HTTP/2 with no request", open(&server, http2::preface()), GOAWAY),
            ("TLS with no byte", open(&secure, ""), ""),
            ("half a TLS handshake", open(&secure, half_a_client_hello), ""),
        ];
        std::thread::scope(|scope| {
            for (case, socket, answer) in stalled {
                scope.spawn(move || assert!(until_timed_out(socket, started).contains(answer), "{case}"));
            }
            let mut dripping = open(&server, "GET / HTTP/1.1\r\nA: ");
            eventually(|| dripping.write_all(b"a").is_err());
        });
    });
}

#[test]
fn a_connection_of_either_version_may_rest_for_longer_than_a_body_may_take() {
    let server = Site::with(&[ec("rsa1")]).serve();
    let mut http1 = open(&server, GET);
    let mut http2 = open(&server, [http2::preface(), http2::get(1, "/jwk")].concat());
    read_until(&mut http1, "rsa1");
    read_until(&mut http2, "rsa1");
    let credential = format!("Bearer {API_TOKEN}");
    let no_body = [http2::preface(), http2::post(1, "/v1/tokens", &[("authorization", &credential)])].concat();
    read_until(&mut open(&server, no_body), "timeout");
    std::thread::sleep(Duration::from_secs(1));

    http1.write_all(GET.as_bytes()).unwrap();
    http2.write_all(&http2::get(3, "/jwk")).unwrap();
    read_until(&mut http1, "rsa1");
    assert!(!read_until(&mut http2, "rsa1").contains(GOAWAY));
}

#[test]
fn the_idle_timeout_ends_an_http_2_connection_with_a_goaway() {
    let server = Site::with(&[ec("rsa1")]).set("IAM_IDLE_TIMEOUT", "1s").serve();
    let mut socket = open(&server, [http2::preface(), http2::get(1, "/jwk")].concat());
    assert_mentions(&until_closed(&mut socket), &["rsa1", GOAWAY]);
}

#[test]
fn a_connection_closes_only_if_a_body_is_unread_and_then_says_so() {
    let server = Site::with(&[ec("rsa1")]).policy(&client_block("audiences = ['api']")).serve();
    let form = "client_id=billing&client_secret=wrong";
    let mut refused =
        open(&server, format!("POST /oauth/token HTTP/1.1\r\nHost: x\r\nContent-Length: {}\r\n\r\n{form}", form.len()));
    assert!(!read_until(&mut refused, "invalid_client").contains("connection: close"));
    refused.write_all(GET.as_bytes()).unwrap();
    read_until(&mut refused, "200 OK");

    for (start, status) in [("GET /jwk", "200"), ("GET /healthz", "200"), ("POST /v1/tokens", "401"), ("PUT /x", "404")]
    {
        let mut late_body = open(&server, format!("{start} HTTP/1.1\r\nHost: x\r\nContent-Length: 2\r\n\r\n"));
        assert_mentions(&until_closed(&mut late_body), &[status, "connection: close"]);
    }
}

#[test]
fn idle_connections_starve_neither_new_ones_nor_reloads() {
    // The busy request is safe for 3 s.
    within_a_deadline(|| {
        let site = Site::with(&[ec("a")]);
        let server = with_few_descriptors(&site);
        let mut busy = begin(&server, &post_head(13));
        let _idle: Vec<_> = (0..150).map(|_| open(&server, "")).collect();
        site.write(&[ec("a"), ec("b")]);
        eventually(|| server.kids() == ["a", "b"]);
        busy.write_all(br#"{"claims":{}}"#).unwrap();
        assert_mentions(&next_answer(&mut busy), &["200 OK"]);
        assert!(!server.log().contains("refused") && !server.log().contains("cannot accept"));
    });
}

#[test]
fn sigterm_turns_readiness_off_finishes_what_is_in_flight_and_exits_with_zero() {
    // New connections are taken for 1 s after the signal.
    within_a_deadline(|| {
        let mut server = Site::with(&[ec("rsa1")]).serve();
        let mut idle = open(&server, "");
        let (mut busy, mut stuck) = (begin(&server, &post_head(13)), begin(&server, &post_head(13)));
        server.signal(Signal::TERM);
        eventually(|| server.get("/readyz").status == 503);
        assert_eq!(until_closed(&mut idle), "");
        busy.write_all(br#"{"claims":{}}"#).unwrap();
        assert_mentions(&until_closed(&mut busy), &["200 OK", "connection: close"]);
        assert!(server.process.wait().unwrap().success());
        assert_eq!(until_closed(&mut stuck), "", "the drain ends before the body's own deadline");
    });
}

#[test]
fn sighup_reloads_where_no_event_comes() {
    let site = Site::with(&[ec("a")]).set("IAM_RELOAD_POLL", "1h");
    std::fs::create_dir(site.path("elsewhere")).unwrap();
    std::fs::hard_link(site.path("keystore.jwks"), site.path("elsewhere/link")).unwrap();
    let server = site.serve();
    for kid in ["b", "c"] {
        std::fs::write(site.path("elsewhere/link"), key_set(&[ec(kid)])).unwrap();
        server.signal(Signal::HUP);
        eventually(|| server.kids() == [kid]);
    }
}

#[test]
#[cfg(target_os = "linux")]
fn core_dumps_are_off() {
    let server = Site::with(&[ec("a")]).serve();
    let limits = std::fs::read_to_string(format!("/proc/{}/limits", server.process.id())).unwrap();
    let core = limits.lines().find_map(|line| line.strip_prefix("Max core file size")).unwrap();
    assert_eq!(core.split_whitespace().take(2).collect::<Vec<_>>(), ["0", "0"]);
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_signing_queue_answers_503_while_the_keys_are_served() {
    // With no kid, each such token is tried with every key, which keeps the queue from draining.
    let slow: Vec<_> = (0..200).map(|n| key("p", "P-521").and(json!({"kid": format!("k{n}")}))).collect();
    // The queue grows with the cores, and the server inherits this thread's one.
    let mut one_core = rustix::thread::CpuSet::new();
    one_core.set(rustix::thread::sched_getcpu());
    rustix::thread::sched_setaffinity(None, &one_core).unwrap();
    let server = Site::with(&slow).serve();
    let token = server.issue(json!({}));
    let forged = format!("{}.{}", b64(r#"{"alg":"ES512"}"#), token.split_once('.').unwrap().1);
    let body = json!({"token": forged, "audience": "api"}).to_string();
    let request = post_head(body.len()).replace("/v1/tokens", "/v1/tokens/verify") + &body;
    let flood: Vec<_> = (0..300).map(|_| open(&server, &request)).collect();
    let has_said_busy = |socket: &TcpStream| {
        let mut buffer = [0; 1024];
        socket.set_nonblocking(true).unwrap();
        socket.peek(&mut buffer).is_ok_and(|_| String::from_utf8_lossy(&buffer).contains("retry-after: 1"))
    };
    eventually(|| flood.iter().any(has_said_busy));
    assert_eq!(server.keys().len(), 200);
}

#[test]
fn a_burst_beyond_the_limit_on_connections_waits_and_is_answered() {
    // The server must read each request within 0.2 s of accepting its connection.
    within_a_deadline(|| {
        let server = with_few_descriptors(&Site::with(&[ec("a")]));
        // The first signature waits for entropy.
        server.issue(json!({}));
        server.signal(Signal::STOP);
        let mut burst: Vec<_> = (0..100).map(|_| open(&server, post_head(13) + r#"{"claims":{}}"#)).collect();
        server.signal(Signal::CONT);
        for socket in &mut burst {
            assert_mentions(&next_answer(socket), &["200 OK"]);
        }
    });
}

#[test]
fn an_http_1_connection_stays_one_and_a_body_is_never_taken_for_a_request() {
    let server = Site::with(&[rsa("rsa1")]).serve();
    let get = |more: &str| format!("GET /jwk HTTP/1.1\r\nHost: x\r\n{more}\r\n");
    let mut socket = open(&server, get(""));
    next_answer(&mut socket);
    socket.write_all(&http2::preface()).unwrap();
    assert!(!until_closed(&mut socket).contains("\0\0\0"), "an HTTP/1.1 connection became HTTP/2");

    let mut socket = open(&server, get(""));
    next_answer(&mut socket);
    let hidden = get("");
    let with_a_body = get(&format!("Content-Length: {}\r\n", hidden.len()));
    socket
        .write_all(
            (get("") + &post_head(13) + r#"{"claims":{}}"# + &with_a_body + &hidden + &get("Connection: close\r\n"))
                .as_bytes(),
        )
        .unwrap();
    let answers = until_closed(&mut socket);
    assert_eq!(
        (answers.matches("200 OK").count(), answers.matches("\"token\"").count()),
        (3, 1),
        "a body is never taken for a request"
    );
}

#[test]
fn an_http_2_client_that_is_still_reading_gets_the_whole_drain() {
    // The drain lasts 4.6 s.
    within_a_deadline(|| {
        let server = Site::with(&[ec("rsa1")]).serve();
        let mut socket = open(&server, [http2::preface_with_window(1), http2::get(1, "/jwk")].concat());
        read_until(&mut socket, "\x01{");
        server.signal(Signal::INT);
        read_until(&mut socket, GOAWAY);
        std::thread::sleep(Duration::from_secs(2));
        socket.write_all(&http2::window_update(1, 65_535)).unwrap();
        read_until(&mut socket, "rsa1");
    });
}

#[test]
fn an_http_2_client_keeps_the_whole_drain_after_the_last_byte_has_left() {
    // The drain lasts 4.6 s.
    within_a_deadline(|| {
        let mut server = Site::with(&[ec("rsa1")]).serve();
        let mut socket = open(&server, [http2::preface(), http2::get(1, "/jwk")].concat());
        read_until(&mut socket, "rsa1");
        server.signal(Signal::INT);
        let mut received = Vec::new();
        while !received[..received.len().saturating_sub(8)].ends_with(http2::PING) {
            let mut byte = [0];
            std::io::Read::read_exact(&mut socket, &mut byte).unwrap();
            received.extend(byte);
        }
        socket.write_all(&http2::ping_answer(&received[received.len() - 8..])).unwrap();
        until_closed(&mut socket);
        std::thread::sleep(Duration::from_secs(2));
        assert!(server.process.try_wait().unwrap().is_none(), "a client that is still reading would get a reset");
        drop(socket);
        assert!(server.process.wait().unwrap().success());
    });
}

#[test]
fn an_http_2_protocol_error_is_told_before_the_connection_closes() {
    let server = Site::with(&[ec("rsa1")]).serve();
    // Only a server may use a stream with an even number.
    let mut socket = open(&server, [http2::preface(), http2::get(2, "/jwk")].concat());
    assert_mentions(&until_closed(&mut socket), &[GOAWAY]);
}

#[test]
fn the_host_rule_and_the_closing_of_http_1_0_are_those_of_rfc_9112() {
    let server = Site::with(&[ec("rsa1")]).set("IAM_IDLE_TIMEOUT", "1s").serve();
    for path in ["/jwk", "/healthz"] {
        for (rest, status) in [
            ("1.1\r\n", " 400 "),
            ("1.1\r\nHost: a\r\nhost: a\r\n", " 400 "),
            ("1.1\r\nHost: a b\r\n", " 400 "),
            ("1.1\r\nHost: [::1]:80\r\n", " 200 "),
            ("1.0\r\n", " 200 "),
        ] {
            assert_mentions(&until_closed(&mut open(&server, format!("GET {path} HTTP/{rest}\r\n"))), &[status]);
        }
    }
    let post = "POST /v1/tokens HTTP/1.0\r\nConnection: keep-alive\r\nContent-Length: 2\r\n\r\n{}";
    assert_mentions(&until_closed(&mut open(&server, post)), &[" 401 ", "connection: close"]);
}
