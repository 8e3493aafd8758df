//! What a listener asks of the code that answers its requests.

use std::panic::AssertUnwindSafe;

use futures_util::FutureExt;
use hyper::body::Incoming;
use hyper::http::request::Parts;

use crate::http::error::ApiError;
use crate::http::response::Response;

/// What a listener does with a request.
pub trait Handler: Sync + 'static {
    /// A HEAD request is answered as a GET is. The listener leaves the body out.
    fn answer(&'static self, head: &Parts, body: &mut RequestBody) -> impl Future<Output = Response> + Send;
}

/// The body of a request. An HTTP/1.1 connection is used again only if its last body was read to the end.
pub enum RequestBody {
    Unread(Incoming),
    Read,
    Discarded,
}

impl RequestBody {
    /// Drops what is unread. It would hold on to the window of an HTTP/2 connection while the request waits.
    pub fn discard(&mut self) {
        if matches!(self, Self::Unread(_)) {
            *self = Self::Discarded;
        }
    }
}

/// Turns a panic into a 500, so that the client gets an answer and its connection lives on.
pub fn catch_panic(answer: impl Future<Output = Response>) -> impl Future<Output = Response> {
    AssertUnwindSafe(answer).catch_unwind().map(|outcome| outcome.unwrap_or_else(|_| ApiError::Bug.into_response()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_panic_becomes_a_500_that_does_not_repeat_its_message() {
        let response = catch_panic(async { panic!("a secret") }).await;
        assert_eq!(response.status(), 500);
        assert_eq!(response.headers()["cache-control"], "no-store");
        assert_eq!(response.body(), r#"{"error":"server_error","error_description":"the request hit a bug in jwksd"}"#);
    }
}
