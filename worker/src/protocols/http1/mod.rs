//! HTTP/1.1 and 1.0, through hyper.

pub mod scan;

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::{Future, poll_fn};
use std::io;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::rc::Rc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use http::{Request, StatusCode, Version};
use hyper::body::{Body as _, Frame, Incoming, SizeHint};
use hyper::server::conn::http1;

use self::scan::H1Requests;
use super::requests::{self, MAX_DISCARDED_BODY};
use crate::http::body::{Body, CHUNK};
use crate::http::context::HttpContext;
use crate::http::exchange::{Client, Exchange};
use crate::http::fields::CONTENT_DIGEST;
use crate::http::response::Plan;
use crate::net::connections::{Activity, ConnectionTable, InFlight, Phase, Watchdog, WatchdogEvent};
use crate::net::tcp::connection::{Connection, Ending, until};
use crate::net::tcp::stream::{Observer, Stream, StreamIo};
use crate::net::waiting;
use crate::send_memory;

const LINGER: Duration = Duration::from_secs(2);

/// Shared by the connection's task, its requests and its view of the stream.
struct Session {
    http_context: &'static HttpContext,
    connections: &'static ConnectionTable,
    client: Rc<Client>,
    activity: Rc<Activity>,
    /// Bytes have come since the last request was complete.
    head_begun: Cell<bool>,
    has_flushed_all: Cell<bool>,
    /// What hyper had read and not parsed when we last let it go.
    unread: RefCell<Bytes>,
    scanner: RefCell<H1Requests>,
    /// How many requests hyper has given us.
    requests: Cell<u64>,
    /// A 103 that waits for hyper to write out earlier responses, and the request that waits for it.
    interim: RefCell<Option<(Vec<u8>, Waker)>>,
    /// The body that waits for hyper to write out its last chunk. hyper would take more, up to the size of a head.
    paused: RefCell<Option<Waker>>,
    stream: Rc<RefCell<Stream>>,
    /// We, not the client, ended the connection, so the client may still be sending.
    cut_short: Cell<bool>,
}

/// What came of a request's body.
enum Intake {
    Complete,
    Unread,
    Refused(StatusCode),
}

struct ResponseBody {
    body: Body,
    exchange: Exchange,
    session: Rc<Session>,
    _in_flight: InFlight,
}

pub async fn serve(
    http_context: &'static HttpContext,
    connections: &'static ConnectionTable,
    tcp: &mut Connection,
    client: Rc<Client>,
) -> Ending {
    let session = Rc::new(Session {
        http_context,
        connections,
        client,
        activity: Rc::clone(tcp.watchdog.activity()),
        head_begun: Cell::new(true),
        has_flushed_all: Cell::new(false),
        unread: RefCell::default(),
        scanner: RefCell::default(),
        requests: Cell::new(0),
        interim: RefCell::default(),
        paused: RefCell::default(),
        stream: Rc::clone(&tcp.stream),
        cut_short: Cell::new(false),
    });
    let max_header_bytes = http_context.settings.limits.max_header_bytes;
    let stream = Rc::clone(&tcp.stream);
    let wake_up = || {
        http1::Builder::new()
            .half_close(true)
            .auto_date_header(false)
            .max_header_size(max_header_bytes)
            .max_buf_size(max_header_bytes.max(CHUNK))
            .serve_connection(
                StreamIo { stream: Rc::clone(&stream), observer: Rc::clone(&session) },
                hyper::service::service_fn(|request| answer(Rc::clone(&session), request)),
            )
    };
    // hyper's buffers are most of a connection's memory, so between requests we do without it.
    let mut awake = None;
    let step = |context: &mut Context, _: &Watchdog| loop {
        if awake.is_none() && session.unread.borrow().is_empty() && stream.borrow_mut().poll_input(context).is_pending()
        {
            return ControlFlow::Continue(session.phase());
        }
        let progress = Pin::new(&mut **awake.get_or_insert_with(|| Box::new(wake_up()))).poll(context);
        let is_between_requests =
            progress.is_pending() && session.has_flushed_all.get() && session.phase() == Phase::Idle;
        let Some(connection) = awake.take_if(|_| is_between_requests) else { return until(progress, session.phase()) };
        let pipelined = connection.into_parts().read_buf;
        if !pipelined.is_empty() {
            session.head_begun.set(true);
            session.unread.replace_with(|later| [&pipelined[..], later].concat().into());
        }
    };
    let outcome = tcp.drive(step).await;
    match outcome {
        Ok(Ok(())) if session.cut_short.get() => Ending::Linger(LINGER),
        Ok(Ok(())) | Err(WatchdogEvent::Retire) => Ending::Orderly,
        Ok(Err(error)) if error.is_parse() => {
            session.replace_refusal(&mut tcp.stream.borrow_mut(), &error);
            Ending::Linger(LINGER)
        }
        Err(WatchdogEvent::Evicted) if session.activity.phase().is_none() => {
            tcp.stream.borrow_mut().say_goodbye();
            Ending::Abrupt
        }
        Ok(Err(_)) | Err(_) => Ending::Abrupt,
    }
}

async fn answer(session: Rc<Session>, request: Request<Incoming>) -> Result<http::Response<ResponseBody>, Infallible> {
    let mut in_flight = session.activity.begin_request();
    session.has_flushed_all.set(false);
    let (head, incoming) = request.into_parts();
    let mut exchange = Exchange::new(session.http_context, Rc::clone(&session.client), head);
    let number = session.requests.replace(session.requests.get() + 1);
    // RFC 9112 §6.3: two framings in one request are how requests are smuggled.
    let is_ambiguous = session.scanner.borrow().first_ambiguous == Some(number);
    let intake = match incoming.is_end_stream() {
        _ if is_ambiguous => Intake::Refused(StatusCode::BAD_REQUEST),
        true => Intake::Complete,
        false => Box::pin(session.discard(&exchange.request, incoming)).await,
    };
    // The start of a pipelined head may have come with this one.
    session.head_begun.set(session.scanner.borrow().in_head());
    in_flight.arrived();

    let mut response = match intake {
        Intake::Refused(status) => exchange.refuse(status),
        Intake::Complete | Intake::Unread => exchange.respond().await,
    };
    // Closing an idle connection races with the client's next request; closing after a response does not.
    if !matches!(intake, Intake::Complete) || session.connections.drain().is_some() {
        response.set(header::CONNECTION, const { HeaderValue::from_static("close") });
        session.cut_short.set(true);
    }
    if !response.early_hints.is_empty() {
        session.send_early_hints(&response.early_hints).await;
    }
    let (head, body) = response.into_parts();
    Ok(head.map(|()| ResponseBody { body, exchange, session, _in_flight: in_flight }))
}

impl Session {
    fn phase(&self) -> Phase {
        self.activity.phase().unwrap_or(if self.head_begun.get() { Phase::Head } else { Phase::Idle })
    }

    async fn discard(&self, request: &http::request::Parts, mut incoming: Incoming) -> Intake {
        if requests::should_skip_body(request) {
            return Intake::Unread;
        }
        let read_all = async {
            let mut total = 0;
            while total <= MAX_DISCARDED_BODY {
                match poll_fn(|context| Pin::new(&mut incoming).poll_frame(context)).await {
                    Some(Ok(frame)) => total += frame.data_ref().map_or(0, |data| data.len() as u64),
                    Some(Err(_)) => return Intake::Refused(StatusCode::BAD_REQUEST),
                    None => return Intake::Complete,
                }
            }
            Intake::Unread
        };
        let timeout = self.http_context.settings.timeouts.read;
        waiting::within(timeout, read_all).await.unwrap_or(Intake::Refused(StatusCode::REQUEST_TIMEOUT))
    }

    /// hyper cannot send a 103. It goes on the stream when hyper next flushes, behind all earlier responses.
    async fn send_early_hints(&self, links: &[HeaderValue]) {
        let mut head = Some(encode_head(StatusCode::EARLY_HINTS, links.iter().map(|link| (&header::LINK, link))));
        poll_fn(|context| {
            let mut interim = self.interim.borrow_mut();
            if let Some(head) = head.take() {
                *interim = Some((head, context.waker().clone()));
            }
            if interim.is_some() { Poll::Pending } else { Poll::Ready(()) }
        })
        .await;
    }

    /// hyper answers a head that it cannot parse by itself, without our headers. Its answer has not left yet.
    fn replace_refusal(&self, stream: &mut Stream, error: &hyper::Error) {
        const START: &[u8] = b"HTTP/1.1 4";
        let gathered = stream.gathered();
        let start = memchr::memmem::rfind(gathered, START).filter(|_| !error.is_parse_version_h2());
        let status =
            start.and_then(|start| StatusCode::from_bytes(gathered.get(start + START.len() - 1..)?.get(..3)?).ok());
        let (Some(start), Some(status)) = (start, status) else { return };
        gathered.truncate(start);

        let odd_line = self.scanner.borrow_mut().odd_line.take().filter(|(number, _)| *number == self.requests.get());
        let first = odd_line.map(|(_, first)| first).unwrap_or_default();
        let mut exchange = Exchange::unparsed(self.http_context, Rc::clone(&self.client), Version::HTTP_11, &first);
        let Plan { headers, mut body, .. } =
            exchange.refuse(status).with(header::CONNECTION, HeaderValue::from_static("close")).into_plan();
        stream.push(&encode_head(status, headers.iter()));
        if let Poll::Ready(Ok(text)) = body.poll_chunk(&mut Context::from_waker(Waker::noop()), CHUNK) {
            exchange.bytes_sent = text.len() as u64;
            stream.push(&text);
        }
    }
}

impl Observer for Session {
    fn received(&self, bytes: &[u8]) {
        self.head_begun.set(self.head_begun.get() || !bytes.is_empty());
        self.scanner.borrow_mut().feed(bytes);
    }

    fn unread(&self, limit: usize) -> Option<Bytes> {
        let mut unread = self.unread.borrow_mut();
        let count = unread.len().min(limit);
        (count > 0).then(|| if count == unread.len() { std::mem::take(&mut *unread) } else { unread.split_to(count) })
    }

    fn flushed(&self, stream: &mut Stream) {
        self.has_flushed_all.set(self.activity.requests() == 0);
        if let Some((head, request)) = self.interim.take() {
            stream.push(&head);
            request.wake();
        }
        if let Some(body) = self.paused.take() {
            body.wake();
        }
    }
}

fn encode_head<'a>(
    status: StatusCode,
    fields: impl Iterator<Item = (&'a header::HeaderName, &'a HeaderValue)>,
) -> Vec<u8> {
    let mut head = format!("HTTP/1.1 {status}\r\n").into_bytes();
    for (name, value) in fields {
        head.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\r\n"].concat());
    }
    head.extend(b"\r\n");
    head
}

impl hyper::body::Body for ResponseBody {
    type Data = Bytes;
    type Error = io::Error;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<io::Result<Frame<Bytes>>>> {
        if self.body.remaining() == 0 {
            return Poll::Ready(
                self.body
                    .take_trailer()
                    .map(|digest| Ok(Frame::trailers([(CONTENT_DIGEST, digest)].into_iter().collect()))),
            );
        }
        if self.session.paused.borrow().is_some() {
            return Poll::Pending;
        }
        let chunk = ready!(self.body.poll_chunk(context, send_memory::piece_size(CHUNK)))?;
        self.exchange.bytes_sent += chunk.len() as u64;
        if self.body.remaining() > 0 {
            self.session.paused.replace(send_memory::is_memory_scarce().then(|| context.waker().clone()));
            let mut stream = self.session.stream.borrow_mut();
            let depth = stream.depth();
            stream.socket.limit_backlog(depth);
        }
        Poll::Ready(Some(Ok(Frame::data(chunk))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.remaining() == 0 && !self.body.has_trailer()
    }

    fn size_hint(&self) -> SizeHint {
        if self.body.has_trailer() { SizeHint::default() } else { SizeHint::with_exact(self.body.remaining()) }
    }
}
