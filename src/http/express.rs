//! The express lane: a connection that only asks for documents is answered with ready bytes, and never enters hyper.
//!
//! It takes a read only if that is exactly one whole HTTP/1.1 GET with no body, as judged by hyper's own parser. At
//! anything else, the connection and those bytes go to hyper for good. So the two cannot disagree on where a request
//! ends, and all that is unusual has one implementation.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use bytes::{Buf, Bytes, BytesMut};
use hyper::StatusCode;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};

use super::connection::Connection;
use super::{App, documents};
use crate::base::time::Time;
use crate::settings::routes::{Document, Route, Routes};

const READ_SIZE: usize = 2048;
const DATE_LINE: usize = "date: Sun, 10 Jan 2027 09:00:00 GMT\r\n\r\n".len();

/// Gives the bytes that hyper must begin with, or `None` once the connection has ended.
pub async fn serve(
    app: &App,
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    connection: &Arc<Connection>,
) -> Option<Bytes> {
    let mut received = BytesMut::with_capacity(READ_SIZE);
    loop {
        received.clear();
        stream.read_buf(&mut received).await.ok().filter(|length| *length > 0)?;
        let Some((document, condition)) =
            parse(&received, &app.live.settings.site.routes).filter(|_| !app.is_stopping())
        else {
            return Some(received.freeze());
        };
        let _in_flight = connection.begin_request(false);
        let (state, now) = app.state();
        let (rendered, date) = (state.snapshot.document(document), date_line(now));
        let (status, head, body) =
            match condition.is_some_and(|condition| documents::matches(condition, &rendered.etag)) {
                true => (StatusCode::NOT_MODIFIED, &rendered.unchanged_head, &[][..]),
                false => (StatusCode::OK, &rendered.head, &rendered.body[..]),
            };
        app.metrics.document(document, status);
        stream.write_all_buf(&mut Buf::chain(Buf::chain(head.as_bytes(), &date[..]), body)).await.ok()?;
        stream.flush().await.ok()?;
        // The drain leaves a connection alone while it is being answered, and expects the answer to end it.
        if app.is_stopping() {
            return None;
        }
    }
}

/// The document that is asked for, and `If-None-Match`.
fn parse<'a>(received: &'a [u8], routes: &Routes) -> Option<(Document, Option<&'a [u8]>)> {
    let mut headers = [const { MaybeUninit::uninit() }; 32];
    let mut request = httparse::Request::new(&mut []);
    let is_whole =
        request.parse_with_uninit_headers(received, &mut headers) == Ok(httparse::Status::Complete(received.len()));
    if !is_whole || request.method != Some("GET") || request.version != Some(1) {
        return None;
    }
    let Route::Document(document) = routes.resolve(request.path.filter(|path| path.starts_with('/'))?)? else {
        return None;
    };
    let mut condition = None;
    for header in request.headers.iter() {
        let is = |name: &str| header.name.eq_ignore_ascii_case(name);
        let is_unusual = ["content-length", "transfer-encoding", "expect", "upgrade"].into_iter().any(is)
            || (is("connection") && !header.value.eq_ignore_ascii_case(b"keep-alive"))
            || (is("if-none-match") && condition.replace(header.value).is_some());
        if is_unusual {
            return None;
        }
    }
    Some((document, condition))
}

/// The last header and the empty line, formatted once a second.
fn date_line(now: Time) -> [u8; DATE_LINE] {
    thread_local! {
        static LAST: Cell<Option<(Time, [u8; DATE_LINE])>> = const { Cell::new(None) };
    }
    LAST.get().filter(|(at, _)| *at == now).map(|(_, line)| line).unwrap_or_else(|| {
        let moment = jiff::Timestamp::from_second(now.epoch()).unwrap_or_default();
        let text = moment.strftime("date: %a, %d %b %Y %H:%M:%S GMT\r\n\r\n").to_string();
        let line = std::array::from_fn(|index| text.as_bytes().get(index).copied().unwrap_or(b'\n'));
        LAST.set(Some((now, line)));
        line
    })
}

/// A stream with the bytes that the express lane had read put back in front.
pub struct Rewound<S> {
    pub unread: Bytes,
    pub stream: S,
}

impl<S: AsyncRead + Unpin> AsyncRead for Rewound<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut self.stream).poll_read(cx, buf);
        }
        let length = self.unread.len().min(buf.remaining());
        buf.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Rewound<S> {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
