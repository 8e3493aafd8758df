//! The body of a request, which comes back to the transport if the service leaves it unread.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use axum::body::{Body, HttpBody};
use bytes::Bytes;
use hyper::body::{Frame, Incoming, SizeHint};
use tokio::sync::oneshot;

/// Gives the body for the service, and what receives it again if the service drops it before its end.
pub fn lend(incoming: Incoming) -> (Body, Option<oneshot::Receiver<Incoming>>) {
    if incoming.is_end_stream() {
        return (Body::empty(), None);
    }
    let (sender, receiver) = oneshot::channel();
    (Body::new(LentBody(Some((incoming, sender)))), Some(receiver))
}

/// It is `None` once it has been read to its end.
struct LentBody(Option<(Incoming, oneshot::Sender<Incoming>)>);

impl HttpBody for LentBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<hyper::Result<Frame<Bytes>>>> {
        let Some((incoming, _)) = &mut self.0 else { return Poll::Ready(None) };
        let frame = ready!(Pin::new(incoming).poll_frame(cx));
        if frame.is_none() {
            self.0 = None;
        }
        Poll::Ready(frame)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.as_ref().map_or(SizeHint::with_exact(0), |(incoming, _)| incoming.size_hint())
    }
}

impl Drop for LentBody {
    fn drop(&mut self) {
        if let Some((incoming, transport)) = self.0.take() {
            let _ = transport.send(incoming);
        }
    }
}
