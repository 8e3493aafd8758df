//! A stream whose writes gather until the connection's task has nothing more to do.
//!
//! The HTTP/2 library flushes after each answer, which would make a TLS record and a system call of each. This is only
//! for speed: with ten streams on a connection, it nearly doubles the rate.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, BufWriter, ReadBuf};

use crate::base::sync::lock;

/// hyper doubles its buffer whenever a read fills it. This keeps that at 16 KiB while a large body arrives.
const LONGEST_READ: u64 = 15 << 10;

/// The part that hyper gets. Its flush does nothing, and its shutdown sends all that has gathered.
pub struct Gathering<S> {
    /// What was read to tell the protocol, and hyper must begin with.
    unread: Bytes,
    stream: Arc<Mutex<BufWriter<S>>>,
}

/// The part that the connection's task keeps. It must be polled after each poll of hyper.
pub struct Flusher<S>(Arc<Mutex<BufWriter<S>>>);

/// Once `bytes` have gathered they are sent, and further writes wait for that.
pub fn split<S: AsyncWrite>(unread: Bytes, stream: S, bytes: usize) -> (Gathering<S>, Flusher<S>) {
    let shared = Arc::new(Mutex::new(BufWriter::with_capacity(bytes, stream)));
    (Gathering { unread, stream: shared.clone() }, Flusher(shared))
}

impl<S: AsyncWrite + Unpin> Flusher<S> {
    pub fn poll_flush(&self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *lock(&self.0)).poll_flush(cx)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Gathering<S> {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if self.unread.is_empty() {
            return Pin::new(&mut (&mut *lock(&self.stream)).take(LONGEST_READ)).poll_read(cx, buf);
        }
        let length = self.unread.len().min(buf.remaining());
        buf.put_slice(&self.unread.split_to(length));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Gathering<S> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut *lock(&self.stream)).poll_write(cx, buf)
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bufs: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *lock(&self.stream)).poll_write_vectored(cx, bufs)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *lock(&self.stream)).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use std::future::poll_fn;

    use futures_util::FutureExt;
    use tokio::io::{AsyncWriteExt, DuplexStream, duplex};

    use super::*;

    fn arrived(peer: &mut DuplexStream) -> String {
        let mut bytes = Vec::with_capacity(64);
        peer.read_buf(&mut bytes).now_or_never();
        String::from_utf8(bytes).unwrap()
    }

    #[tokio::test]
    async fn answers_leave_when_the_task_flushes_or_the_stream_is_shut_down() {
        let (ours, mut peer) = duplex(64);
        let (mut stream, flusher) = split(Bytes::new(), ours, 16);
        for answer in ["one ", "two"] {
            stream.write_all(answer.as_bytes()).await.unwrap();
            stream.flush().await.unwrap();
        }
        assert_eq!(arrived(&mut peer), "");
        poll_fn(|cx| flusher.poll_flush(cx)).await.unwrap();
        assert_eq!(arrived(&mut peer), "one two");

        stream.write_all(b"last").await.unwrap();
        stream.shutdown().await.unwrap();
        assert_eq!(arrived(&mut peer), "last");
    }

    #[tokio::test]
    async fn a_peer_that_does_not_read_stops_the_writer_at_the_limit() {
        let (ours, _peer) = duplex(4);
        let (mut stream, _flusher) = split(Bytes::new(), ours, 16);
        let taken = (0..100).take_while(|_| stream.write_all(b"x").now_or_never().is_some()).count();
        assert_eq!(taken, 16);
    }
}
