//! Serves HTTP/1.1 and HTTP/1.0 with the hyper crate.
//!
//! hyper's buffers are most of a connection's memory. So hyper's connection object is dropped between requests, and a
//! new one is made when more input arrives. State that must outlive that object belongs in [`Session`].

mod raw_responses;
mod request;
pub mod request_scanner;
mod response_body;
mod session;

use std::error::Error;
use std::fmt;
use std::future::Future;
use std::ops::ControlFlow;
use std::pin::Pin;
use std::rc::Rc;
use std::task::Context;
use std::time::Duration;

use hyper::server::conn::http1::Builder;
use hyper::service::service_fn;

use self::session::Session;
use crate::http::body::MAX_CHUNK_SIZE;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::close_log::CLOSED_BY_CLIENT;
use crate::net::connections::{ConnectionTable, Phase, Watchdog, WatchdogEvent};
use crate::net::tcp::connection::{CloseMode, Connection, step_from_poll};
use crate::net::tcp::stream::StreamIo;

/// How long the server waits for the client to close its side, if the client may still be sending. Closing the socket
/// at once would reset the connection, and the client could lose the last response.
const LINGER_TIMEOUT: Duration = Duration::from_secs(2);

/// Serves requests until the connection should close, and returns how the caller must close it.
pub async fn serve(
    http_context: &'static HttpContext,
    connections: &'static ConnectionTable,
    tcp: &mut Connection,
    client: Rc<Client>,
) -> CloseMode {
    let session = Rc::new(Session::new(http_context, connections, tcp, client));
    let max_header_bytes = http_context.settings.limits.max_header_bytes;
    let stream = Rc::clone(&tcp.stream);
    let new_hyper_connection = || {
        let io = StreamIo { stream: Rc::clone(&stream), observer: Rc::clone(&session) };
        let service = service_fn(|request| request::answer(Rc::clone(&session), request));
        Box::new(hyper_builder(max_header_bytes).serve_connection(io, service))
    };

    // This is None between requests.
    let mut hyper_connection = None;
    let poll_connection = |context: &mut Context, _: &Watchdog| loop {
        let needs_input = hyper_connection.is_none() && session.unparsed_input.borrow().is_empty();
        if needs_input && stream.borrow_mut().poll_readable(context).is_pending() {
            return ControlFlow::Continue(session.phase());
        }
        let connection = hyper_connection.get_or_insert_with(&new_hyper_connection);
        let progress = Pin::new(&mut **connection).poll(context);

        let is_between_requests =
            progress.is_pending() && session.are_all_responses_flushed.get() && session.phase() == Phase::Idle;
        let Some(idle_connection) = hyper_connection.take_if(|_| is_between_requests) else {
            return step_from_poll(progress, session.phase());
        };
        let unparsed_input = idle_connection.into_parts().read_buf;
        session.save_unparsed_input(&unparsed_input);
    };

    // The outer error comes from the watchdog, which applies the timeouts. The inner error is hyper's.
    let outcome = tcp.drive(poll_connection).await;
    match &outcome {
        Ok(Ok(())) if session.has_server_announced_close.get() => {
            tcp.close_log().record_close("the response has ended it")
        }
        Ok(Ok(())) => tcp.close_log().record_close(CLOSED_BY_CLIENT),
        Ok(Err(error)) => tcp.close_log().record_close(WithSource(error)),
        // `drive` has recorded the reason.
        Err(_) => {}
    }
    match outcome {
        Ok(Ok(())) if session.has_server_announced_close.get() => CloseMode::Linger(LINGER_TIMEOUT),
        Ok(Ok(())) | Err(WatchdogEvent::CloseGracefully) => CloseMode::Orderly,
        Ok(Err(error)) if error.is_parse() => {
            raw_responses::replace_parse_error_response(&session, &mut tcp.stream.borrow_mut(), &error);
            CloseMode::Linger(LINGER_TIMEOUT)
        }
        Err(WatchdogEvent::EvictedOrExiting) if session.activity.phase().is_none() => {
            // No request is in flight, so the client gets TLS's close_notify. The server does not wait to send it.
            tcp.stream.borrow_mut().queue_close_notify();
            CloseMode::Abrupt
        }
        Ok(Err(_)) | Err(_) => CloseMode::Abrupt,
    }
}

/// Displays an error of hyper together with its cause, which hyper's own text leaves out.
struct WithSource<'a>(&'a hyper::Error);

impl fmt::Display for WithSource<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.source() {
            // hyper's text for an error that we gave it adds nothing.
            Some(source) if self.0.is_user() => write!(formatter, "{source}"),
            Some(source) => write!(formatter, "{}: {source}", self.0),
            None => write!(formatter, "{}", self.0),
        }
    }
}

fn hyper_builder(max_header_bytes: usize) -> Builder {
    let mut builder = Builder::new();
    builder
        .half_close(true)
        .auto_date_header(false)
        .max_header_size(max_header_bytes)
        .max_buf_size(max_header_bytes.max(MAX_CHUNK_SIZE));
    builder
}
