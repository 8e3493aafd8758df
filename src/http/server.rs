//! Accepting and serving connections, from the start to the drain.

use std::convert::Infallible;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hyper::body::{Body, Incoming};
use hyper::header::{CONNECTION, HeaderValue};
use hyper::service::service_fn;
use hyper::{Request, StatusCode, Version};
use hyper_util::rt::{TokioExecutor, TokioIo};
use hyper_util::server::conn::auto;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::task::JoinHandle;
use tokio_rustls::TlsAcceptor;

use super::admin::Admin;
use super::connection::{Admitted, Connection, Connections, Order};
use super::express::{self, Rewound};
use super::router::{Handler, Public};
use super::stream::Stream;
use super::{App, tls};
use crate::base::log;

const ADMIN_CONNECTIONS: usize = 16;
const HEADER_LIMIT: usize = 64 << 10;
/// From SIGTERM to the exit, with a little left for the log.
const DRAIN: Duration = Duration::from_millis(4600);
/// Lets a connection that was accepted last send its request.
const LAST_CALL: Duration = Duration::from_millis(100);

pub struct Server {
    app: &'static App,
    accepting: JoinHandle<Infallible>,
    pub address: SocketAddr,
    pub admin_address: Option<SocketAddr>,
}

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error("cannot listen on {address}: {cause}; free that port, or set {variable} to another address")]
    Bind { variable: &'static str, address: SocketAddr, cause: io::Error },
    #[error("cannot set up TLS: {0}")]
    Tls(#[from] rustls::Error),
}

impl Server {
    pub fn start(app: &'static App) -> Result<Self, StartError> {
        let site = &app.live.settings.site;
        let (listener, address) = bind("IAM_LISTEN", site.listen)?;
        let admin = site.admin_listen.map(|address| bind("IAM_ADMIN_LISTEN", address)).transpose()?;
        let tls = site.tls.as_ref().map(|_| tls::acceptor(app.live.clone())).transpose()?;
        let accepting = tokio::spawn(Door::new(app, Public::new(app), app.connections, tls).accept(listener));
        let admin_address = admin.map(|(listener, address)| {
            tokio::spawn(Door::new(app, Admin::new(app), Connections::start(ADMIN_CONNECTIONS), None).accept(listener));
            address
        });
        Ok(Self { app, accepting, address, admin_address })
    }

    /// For `notice` the service still answers, with `/readyz` at 503 and each connection closing after its answer, so
    /// that a load balancer can turn away. Then it finishes what is in flight.
    pub async fn stop(self, notice: Duration) {
        let began = Instant::now();
        self.app.stopping.store(true, Ordering::Relaxed);
        let drain = async {
            tokio::time::sleep(notice).await;
            self.accepting.abort();
            tokio::time::sleep(LAST_CALL).await;
            self.app.connections.drain().await;
        };
        if tokio::time::timeout(DRAIN, drain).await.is_err() {
            tracing::warn!(connections = self.app.connections.count(), "the time to drain is up; closing what is left");
        }
        log::flush(DRAIN.saturating_sub(began.elapsed()));
    }
}

fn bind(variable: &'static str, address: SocketAddr) -> Result<(TcpListener, SocketAddr), StartError> {
    let listen = || {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        socket.bind(address)?;
        let bound = socket.local_addr()?;
        Ok((socket.listen(4096)?, bound))
    };
    listen().map_err(|cause| StartError::Bind { variable, address, cause })
}

/// All that is needed to serve one listener's connections.
struct Door<H> {
    app: &'static App,
    handler: H,
    connections: &'static Connections,
    tls: Option<TlsAcceptor>,
    http: auto::Builder<TokioExecutor>,
}

impl<H: Handler> Door<H> {
    fn new(
        app: &'static App,
        handler: H,
        connections: &'static Connections,
        tls: Option<TlsAcceptor>,
    ) -> &'static Self {
        let mut http = auto::Builder::new(TokioExecutor::new());
        // `Connections` keeps the deadlines.
        http.http1().header_read_timeout(None).max_buf_size(HEADER_LIMIT).half_close(true);
        http.http2().max_concurrent_streams(128).max_header_list_size(HEADER_LIMIT as u32);
        Box::leak(Box::new(Self { app, handler, connections, tls, http }))
    }

    async fn accept(&'static self, listener: TcpListener) -> Infallible {
        loop {
            match listener.accept().await {
                Ok((socket, _)) => {
                    self.connections.make_room().await;
                    tokio::spawn(self.serve(socket, self.connections.admit()));
                }
                Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::warn!("cannot accept a connection, so idle ones are closed: {error}");
                    self.connections.evict();
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn serve(&'static self, socket: TcpStream, admitted: Admitted) {
        let connection = &admitted.0;
        let _ = socket.set_nodelay(true);
        let stream = Stream::new(socket, connection.clone());
        let Some(tls) = &self.tls else { return self.converse(stream, connection).await };
        // Boxed, so that plain connections do not carry the room for TLS.
        let secured = connection.until_ordered(Box::pin(async { tls.accept(stream).await.ok().map(Box::new) })).await;
        if let Some(stream) = secured.flatten() {
            self.converse(stream, connection).await;
        }
    }

    async fn converse(
        &'static self,
        mut stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        connection: &Arc<Connection>,
    ) {
        let unread = match H::SERVES_DOCUMENTS {
            true => connection.until_ordered(pin!(express::serve(self.app, &mut stream, connection))).await.flatten(),
            false => Some(Bytes::new()),
        };
        match unread {
            // Boxed, so that a connection in the express lane does not carry the room for hyper.
            Some(unread) => Box::pin(self.hand_to_hyper(Rewound { unread, stream }, connection)).await,
            None => drop(poll_fn(|cx| Poll::Ready(Pin::new(&mut stream).poll_shutdown(cx))).await),
        }
    }

    async fn hand_to_hyper(
        &'static self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        connection: &Arc<Connection>,
    ) {
        let service = service_fn(|request: Request<Incoming>| {
            let multiplexed = request.version() == Version::HTTP_2;
            let in_flight = connection.begin_request(multiplexed);
            async move {
                let has_body = !request.body().is_end_stream();
                let mut response = self.handler.answer(request).await;
                let unread = has_body && leaves_body_unread(response.status());
                if unread {
                    in_flight.0.has_unread_body.store(true, Ordering::Relaxed);
                }
                if !multiplexed && (unread || self.app.is_stopping()) {
                    response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
                }
                drop(in_flight);
                Ok::<_, Infallible>(response)
            }
        });
        let mut conversation = pin!(self.http.serve_connection(TokioIo::new(stream), service));
        let mut finishing = false;
        let run = poll_fn(|cx| {
            match connection.order(cx.waker()) {
                Some(Order::Close) => return Poll::Ready(()),
                Some(Order::Finish) if !std::mem::replace(&mut finishing, true) => {
                    conversation.as_mut().graceful_shutdown()
                }
                _ => {}
            }
            // An error here is the client's, and there is nobody left to tell.
            conversation.as_mut().poll(cx).map(drop)
        });
        run.await;
    }
}

fn leaves_body_unread(status: StatusCode) -> bool {
    matches!(status.as_u16(), 401 | 404 | 405 | 408 | 413)
}
