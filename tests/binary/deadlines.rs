//! The deadlines of connections and of the drain. Time is paused, so a busy machine cannot change an outcome.

use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, sleep};

use crate::harness::pipes::PipeServer;
use crate::harness::wire::http2::{self, GOAWAY};
use crate::harness::wire::{GET, post_head};
use crate::harness::*;
use crate::https::secure_site;

const CLAIMS: &str = r#"{"claims":{}}"#;
const SECOND: Duration = Duration::from_secs(1);

fn serve(most_connections: usize) -> PipeServer {
    PipeServer::start(&Site::with(&[ec("rsa1")]), most_connections)
}

/// Deadlines are looked at four times a second, and a connection that closes gets one more second.
#[track_caller]
fn assert_took(started: Instant, seconds: u32, case: &str) {
    let expected = SECOND * seconds;
    assert!((expected..=expected + 2 * SECOND).contains(&started.elapsed()), "{case}: {:?}", started.elapsed());
}

#[tokio::test(start_paused = true)]
async fn a_request_or_a_handshake_that_stalls_is_closed_after_ten_seconds() {
    let (plain, secure) = (serve(100), PipeServer::start(&secure_site().0, 100));
    let half_a_client_hello = b"\x16\x03\x01\x02\x00\x01";
    for (case, server, opening, answer) in [
        ("no byte", &plain, Vec::new(), ""),
        ("half a request line", &plain, "GET /jw".into(), ""),
        ("half a body", &plain, (post_head(99) + "{").into(), "HTTP/1.1 408"),
        ("HTTP/2 with no request", &plain, http2::preface(), GOAWAY),
        ("TLS with no byte", &secure, Vec::new(), ""),
        ("half a TLS handshake", &secure, half_a_client_hello.into(), ""),
    ] {
        let started = Instant::now();
        assert!(server.open(opening).await.until_closed().await.contains(answer), "{case}");
        assert_took(started, 10, case);
    }
}

#[tokio::test(start_paused = true)]
async fn a_later_request_gets_ten_seconds_from_its_first_byte() {
    let mut pipe = serve(100).open(GET).await;
    pipe.read_until("rsa1").await;
    sleep(30 * SECOND).await;
    let started = Instant::now();
    pipe.write("GET /jw").await;
    pipe.until_closed().await;
    assert_took(started, 10, "half a second request");
}

#[tokio::test(start_paused = true)]
async fn a_drip_wins_no_time_for_headers_or_for_a_body() {
    let server = serve(100);
    for opening in ["GET / HTTP/1.1\r\nA: ".to_owned(), post_head(9999)] {
        let (started, mut pipe) = (Instant::now(), server.open(&opening).await);
        while pipe.0.write_all(b"a").await.is_ok() && started.elapsed() < 60 * SECOND {
            sleep(SECOND / 10).await;
        }
        assert_took(started, 10, &opening);
    }
}

#[tokio::test(start_paused = true)]
async fn a_connection_of_either_version_may_rest_for_75_seconds() {
    let server = serve(100);
    let first_on_http2 = [http2::preface(), http2::get(1, "/jwk")].concat();
    for (first, second, last_words) in [(GET.into(), GET.into(), ""), (first_on_http2, http2::get(3, "/jwk"), GOAWAY)] {
        let mut pipe = server.open(first).await;
        pipe.read_until("rsa1").await;
        sleep(74 * SECOND).await;
        pipe.write(second).await;
        assert!(!pipe.read_until("rsa1").await.contains(GOAWAY));
        let started = Instant::now();
        assert_mentions(&pipe.until_closed().await, &[last_words]);
        assert_took(started, 75, last_words);
    }
}

#[tokio::test(start_paused = true)]
async fn an_http_2_body_that_never_comes_gets_a_408() {
    let credential = format!("Bearer {API_TOKEN}");
    let opening = [http2::preface(), http2::post(1, "/v1/tokens", &[("authorization", &credential)])].concat();
    let started = Instant::now();
    serve(100).open(opening).await.read_until("timeout").await;
    assert_took(started, 10, "no body");
}

#[tokio::test(start_paused = true)]
async fn an_answer_that_nobody_takes_ends_its_connection_after_a_minute() {
    let started = Instant::now();
    serve(100).open([http2::preface_with_window(0), http2::get(1, "/jwk")].concat()).await.until_closed().await;
    assert_took(started, 60, "a window of zero");
}

#[tokio::test(start_paused = true)]
async fn an_oversized_request_is_read_away_so_that_its_answer_arrives() {
    let server = serve(100);
    let chunked = post_head(0).replace("Content-Length: 0", "Transfer-Encoding: chunked") + "50000\r\n";
    for (request, status) in [
        (post_head(8 << 20) + &"x".repeat(8 << 20), "HTTP/1.1 413"),
        (chunked + &"x".repeat(0x50000), "HTTP/1.1 413"),
        (GET.replace("Host: x", &format!("A: {}", "x".repeat(200_000))), "HTTP/1.1 431"),
    ] {
        assert_mentions(&server.open(request).await.until_closed().await, &[status, "connection: close"]);
    }
}

#[tokio::test(start_paused = true)]
async fn an_early_answer_on_http_2_waits_a_second_for_the_body_and_so_resets_no_stream() {
    let server = serve(100);
    for (path, error) in [("/v1/tokens", "unauthorized"), ("/nothing", "not_found"), ("/jwk", "method_not_allowed")] {
        let opening = [http2::preface(), http2::post(1, path, &[])].concat();
        let mut late = server.open(&opening).await;
        sleep(SECOND / 2).await;
        late.write(http2::whole_body(1, CLAIMS)).await;
        let said = late.until_closed().await;
        assert!(said.contains(error) && !said.contains(http2::RESET), "{path}: {said:?}");

        let started = Instant::now();
        server.open(&opening).await.read_until(error).await;
        assert_took(started, 1, path);
    }
}

#[tokio::test(start_paused = true)]
async fn a_good_answer_waits_for_no_body_and_no_answer_waits_for_a_large_one() {
    let (server, started) = (serve(100), Instant::now());
    let large = http2::post(1, "/v1/tokens", &[("content-length", "3000000")]);
    for (request, answer) in [(http2::get_with_an_open_body(1, "/jwk"), "rsa1"), (large, "unauthorized")] {
        server.open([http2::preface(), request].concat()).await.read_until(answer).await;
    }
    assert_eq!(started.elapsed(), Duration::ZERO);
}

#[tokio::test(start_paused = true)]
async fn at_the_limit_idle_connections_make_room_before_a_busy_one() {
    let server = serve(32);
    let mut busy = server.open(post_head(CLAIMS.len())).await;
    let mut idle = Vec::new();
    for _ in 0..150 {
        idle.push(server.open("").await);
    }
    let started = Instant::now();
    server.open(GET).await.read_until("rsa1").await;
    assert!(started.elapsed() < 3 * SECOND, "{:?}", started.elapsed());
    busy.write(CLAIMS).await;
    busy.read_until("200 OK").await;
}

#[tokio::test(start_paused = true)]
async fn a_burst_beyond_the_limit_on_connections_waits_and_is_answered() {
    let server = serve(32);
    let mut burst = Vec::new();
    for _ in 0..100 {
        burst.push(server.open(post_head(CLAIMS.len()) + CLAIMS).await);
    }
    for pipe in &mut burst {
        pipe.read_until("200 OK").await;
    }
}

#[tokio::test(start_paused = true)]
async fn stopping_turns_readiness_off_and_finishes_what_is_in_flight() {
    let server = serve(100);
    let mut idle = server.open("").await;
    let mut busy = server.open(post_head(CLAIMS.len())).await;
    let _stuck = server.open(post_head(CLAIMS.len())).await;
    let started = Instant::now();
    let clients = async {
        sleep(SECOND / 2).await;
        assert_mentions(&server.open(GET.replace("/jwk", "/readyz")).await.until_closed().await, &["503", "stopping"]);
        assert_eq!(idle.until_closed().await, "");
        busy.write(CLAIMS).await;
        assert_mentions(&busy.until_closed().await, &["200 OK", "connection: close"]);
    };
    tokio::join!(server.stop(), clients);
    assert!(started.elapsed() < 5 * SECOND, "the drain ends before the stuck body's own deadline");
}

#[tokio::test(start_paused = true)]
async fn an_http_2_client_that_is_still_reading_gets_the_whole_drain() {
    let server = serve(100);
    let mut pipe = server.open([http2::preface_with_window(1), http2::get(1, "/jwk")].concat()).await;
    pipe.read_until("\x01{").await;
    let client = async {
        pipe.read_until(GOAWAY).await;
        sleep(3 * SECOND).await;
        pipe.write(http2::window_update(1, 65_535)).await;
        pipe.read_until("rsa1").await;
    };
    tokio::join!(server.stop(), client);
}

#[tokio::test(start_paused = true)]
async fn an_http_2_client_keeps_the_whole_drain_after_the_last_byte_has_left() {
    let server = serve(100);
    let mut pipe = server.open([http2::preface(), http2::get(1, "/jwk")].concat()).await;
    pipe.read_until("rsa1").await;
    let client = async move {
        let mut received = Vec::new();
        while !received[..received.len().saturating_sub(8)].ends_with(http2::PING) {
            received.push(pipe.0.read_u8().await.unwrap());
        }
        pipe.write(http2::ping_answer(&received[received.len() - 8..])).await;
        pipe.until_closed().await;
        sleep(2 * SECOND).await;
        Instant::now()
    };
    let stop = async {
        server.stop().await;
        Instant::now()
    };
    let (stopped, client_left) = tokio::join!(stop, client);
    assert_eq!(stopped, client_left, "a client that is still reading would get a reset");
}
