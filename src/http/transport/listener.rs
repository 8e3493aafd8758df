//! Accepts the connections of one socket, and takes each through TLS and hyper.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_body_util::Full;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, CONTENT_LENGTH, DATE, HOST, HeaderValue};
use hyper::service::service_fn;
use hyper::{Method, Request, Response, Version};
use hyper_util::rt::TokioIo;
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};
use tokio_rustls::TlsAcceptor;

use super::connection::{Answer, Connection, InFlight, Phase};
use super::connection_table::ConnectionTable;
use super::executor::EagerExecutor;
use super::handler::{Handler, RequestBody};
use super::stream::TrackedStream;
use super::{date, footprint, gather, host};
use crate::base::clock;
use crate::http::app::App;
use crate::http::error::ApiError;
use crate::http::limits::{HEADER_BYTES, HTTP2_STREAMS, HTTP2_WINDOW_BYTES};

/// How long accepting pauses after an error, such as a lack of descriptors.
const ACCEPT_RETRY_PAUSE: Duration = Duration::from_millis(100);

/// How much of an HTTP/2 connection's answers may gather for one write: a TLS record.
const GATHERED_BYTES: usize = 16 << 10;

const HTTP2_PREFACE: &[u8] = b"PRI * HTTP/2.0";

pub struct Listener<H> {
    app: &'static App,
    handler: H,
    connections: &'static ConnectionTable,
    tls: Option<TlsAcceptor>,
    http1: auto::Builder<EagerExecutor>,
    http2: auto::Builder<EagerExecutor>,
}

impl<H: Handler> Listener<H> {
    pub fn new(
        app: &'static App,
        handler: H,
        connections: &'static ConnectionTable,
        tls: Option<TlsAcceptor>,
    ) -> &'static Self {
        let mut http = auto::Builder::new(EagerExecutor);
        // `ConnectionTable` keeps the deadlines.
        http.http1().header_read_timeout(None).max_buf_size(HEADER_BYTES).half_close(true);
        http.http2().max_concurrent_streams(HTTP2_STREAMS).max_header_list_size(HEADER_BYTES as u32);
        http.http2().initial_connection_window_size(HTTP2_WINDOW_BYTES).initial_stream_window_size(HTTP2_WINDOW_BYTES);
        Box::leak(Box::new(Self {
            app,
            handler,
            connections,
            tls,
            http1: http.clone().http1_only(),
            http2: http.http2_only(),
        }))
    }

    pub async fn accept(&'static self, listener: TcpListener) -> Infallible {
        loop {
            match listener.accept().await {
                Ok((socket, _)) => {
                    self.connections.make_room().await;
                    let admitted = self.connections.admit();
                    let serving = self.serve_socket(socket, admitted.connection.clone());
                    tokio::spawn(admitted.run(serving));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a connection, so idle ones are closed: {error}");
                    self.connections.evict();
                    tokio::time::sleep(ACCEPT_RETRY_PAUSE).await;
                }
            }
        }
    }

    async fn serve_socket(&'static self, socket: TcpStream, connection: Arc<Connection>) {
        let connection = &connection;
        let _ = socket.set_nodelay(true);
        let stream = TrackedStream { socket, connection: connection.clone() };
        let Some(tls) = &self.tls else { return self.serve_connection(stream, connection).await };
        connection.state().footprint.layers += footprint::TLS;
        // Boxed, so that plain connections do not carry the room for TLS.
        let handshake = Box::pin(async { tls.accept(stream).await.map(Box::new) });
        if let Some(Ok(stream)) = connection.until_shutdown(handshake).await {
            self.serve_connection(stream, connection).await;
        }
    }

    async fn serve_connection(
        &'static self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        connection: &Arc<Connection>,
    ) {
        let Some(Some(opening)) = connection.until_shutdown(pin!(read_opening(&mut stream))).await else {
            // One try, without waiting: a client that does not read must not hold its place.
            let _ = poll_fn(|cx| Poll::Ready(Pin::new(&mut stream).poll_shutdown(cx))).await;
            return;
        };
        let is_http2 = opening == HTTP2_PREFACE;
        if is_http2 {
            connection.state().phase = Phase::Http2 { requests: 0 };
        }
        connection.state().footprint.layers += if is_http2 { footprint::HTTP2 } else { footprint::HTTP1 };
        // HTTP/1.1 has one answer at a time, and so nothing to gather.
        let gathered_bytes = if is_http2 { GATHERED_BYTES } else { 0 };
        let (stream, flusher) = gather::split(opening.into(), stream, gathered_bytes);
        let service = service_fn(|request: Request<Incoming>| {
            let in_flight = connection.begin_request(request.version());
            self.answer(request, in_flight)
        });
        let http = if is_http2 { &self.http2 } else { &self.http1 };
        let mut serving = Box::pin(http.serve_connection(TokioIo::new(stream), service));
        let mut is_shutting_down = false;
        let mut has_ended = false;
        poll_fn(|cx| {
            if !is_shutting_down && !has_ended && connection.state().shutdown.is_some() {
                is_shutting_down = true;
                serving.as_mut().graceful_shutdown();
            }
            // An error here is the client's, and there is nobody left to tell.
            if !has_ended {
                has_ended = serving.as_mut().poll(cx).is_ready();
            }
            let flushed = ready!(flusher.poll_flush(cx));
            if has_ended || flushed.is_err() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }

    async fn answer(
        &'static self,
        request: Request<Incoming>,
        in_flight: InFlight,
    ) -> Result<Response<Full<Bytes>>, Infallible> {
        let (head, body) = request.into_parts();
        let mut body = if body.is_end_stream() { RequestBody::Read } else { RequestBody::Unread(body) };
        let has_its_host = host::is_valid(head.version, head.headers.get_all(HOST).iter().map(HeaderValue::as_bytes));
        let mut response =
            if has_its_host { self.handler.answer(&head, &mut body).await } else { ApiError::BadHost.into_response() };
        if head.version == Version::HTTP_2 {
            response.headers_mut().insert(DATE, date::header(clock::now()));
        } else if !matches!(body, RequestBody::Read) || !has_its_host || self.app.is_stopping() {
            // To an HTTP/1.0 client, hyper would otherwise turn this into a keep-alive.
            *response.version_mut() = head.version;
            response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
        }
        if head.method == Method::HEAD && !response.body().is_empty() {
            let left_out = std::mem::take(response.body_mut());
            response.headers_mut().insert(CONTENT_LENGTH, left_out.len().into());
        }
        Ok(response.map(|body| Full::new(Bytes::from_owner(Answer::new(body, in_flight)))))
    }
}

/// Reads as much as shows whether the client speaks HTTP/2. It gives `None` if the connection ends first.
async fn read_opening(stream: &mut impl Socket) -> Option<Vec<u8>> {
    let mut opening = Vec::with_capacity(HTTP2_PREFACE.len());
    while opening != HTTP2_PREFACE && HTTP2_PREFACE.starts_with(&opening) {
        stream.read_buf(&mut opening).await.ok().filter(|count| *count > 0)?;
    }
    Some(opening)
}
