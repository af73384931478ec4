//! Gives a response's body to hyper, one chunk at a time.

use std::io;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use http::HeaderMap;
use hyper::body::{Frame, SizeHint};

use super::session::Session;
use crate::http::body::{Body, MAX_CHUNK_SIZE};
use crate::http::exchange::Exchange;
use crate::http::fields::CONTENT_DIGEST;
use crate::net::connections::InFlightRequest;
use crate::send_memory;

/// A response body in the form that hyper takes. The request ends when hyper drops this.
pub struct ResponseBody {
    body: Body,
    /// Writes the request's line in the access log when this field is dropped.
    exchange: Exchange,
    session: Rc<Session>,
    /// Counts the request as in flight until this field is dropped.
    _in_flight: InFlightRequest,
}

impl ResponseBody {
    pub fn new(body: Body, exchange: Exchange, session: Rc<Session>, in_flight: InFlightRequest) -> Self {
        Self { body, exchange, session, _in_flight: in_flight }
    }

    /// Limits how much of the rest of the body can wait in hyper's buffer and in the kernel's send queue.
    fn limit_buffering(&self, context: &mut Context) {
        if send_memory::is_memory_scarce() {
            // Without the pause, hyper would take chunks until its buffer is full. That buffer can be as large as the
            // largest request head.
            *self.session.paused_body_waker.borrow_mut() = Some(context.waker().clone());
        }
        let mut stream = self.session.stream.borrow_mut();
        let max_unsent_bytes = stream.recommended_unsent_limit();
        stream.socket.set_unsent_limit(max_unsent_bytes);
    }
}

impl hyper::body::Body for ResponseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.body.remaining() == 0 {
            let Some(digest) = self.body.take_trailer() else { return Poll::Ready(None) };
            let trailers = HeaderMap::from_iter([(CONTENT_DIGEST, digest)]);
            return Poll::Ready(Some(Ok(Frame::trailers(trailers))));
        }
        if self.session.paused_body_waker.borrow().is_some() {
            // The session wakes this task when hyper flushes.
            return Poll::Pending;
        }
        let chunk = ready!(self.body.poll_chunk(context, send_memory::limit_chunk_size(MAX_CHUNK_SIZE)))?;
        self.exchange.bytes_sent += chunk.len() as u64;
        if self.body.remaining() > 0 {
            self.limit_buffering(context);
        }
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.remaining() == 0 && !self.body.has_trailer()
    }

    fn size_hint(&self) -> SizeHint {
        // A trailer needs the chunked transfer coding, which hyper chooses for a body of unknown length.
        if self.body.has_trailer() { SizeHint::default() } else { SizeHint::with_exact(self.body.remaining()) }
    }
}
