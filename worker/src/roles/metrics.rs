//! The child that serves `/metrics` and `/healthz` over plain HTTP/1.1. It has no keys, and can open no file.
//!
//! It counts nothing itself. The master keeps the totals and renders the metrics page, and this child asks for a new
//! page whenever a client scrapes it. The master also sends this child every change of the server's health.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::os::fd::OwnedFd;
use std::pin::pin;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, ensure};
use http::header::{self, HeaderValue};
use http::{Method, Request, Response, StatusCode};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::{ToChild, ToMaster};
use taberna_ipc::report::ConnectionCounts;
use taberna_ipc::start::Confinement;
use tokio::sync::Notify;
use tokio::task::JoinSet;

use crate::net::tcp::pending_tasks::PendingTasks;
use crate::net::tcp::socket::{ListeningSocket, StreamSocket};
use crate::net::tcp::stream::{Stream, StreamIo};
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::startup::sandbox::policy::{Rights, SharedDescriptors};
use crate::startup::{self, sandbox};

/// Above this number of connections, no more are accepted until one ends, or the oldest is old enough for
/// [`PendingTasks`] to close it.
const MAX_CONNECTIONS: usize = 64;
/// The limit on hyper's buffers for a connection, and so on the size of a request's head.
const MAX_BUFFER_SIZE: usize = 16 * 1024;
/// The limit on the whole life of a connection, which serves only one request.
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a scrape waits for a new page from the master, which may be busy with a reload. After this time, the
/// previous page is served again.
const PAGE_TIMEOUT: Duration = Duration::from_secs(3);
/// The media type of Prometheus's text format.
const PROMETHEUS_CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// The state that the main loop shares with the connections' tasks.
struct MetricsServer {
    /// Whether taberna's workers are serving requests, as the master last reported.
    is_healthy: Cell<bool>,
    /// The last metrics page from the master. It is None until the first one arrives.
    latest_page: RefCell<Option<String>>,
    page_arrived: Notify,
    /// Whether a request for a page is outstanding, so that concurrent scrapes share one request to the master.
    is_page_requested: Cell<bool>,
    /// The tasks of the open connections.
    connections: PendingTasks,
}

/// The main function of the metrics child. It returns when it has drained, or when the master makes it quit.
pub async fn run(listeners: Vec<Descriptor>, confinement: &Confinement, mut master: MasterChannel) -> Result<()> {
    let mut listeners: Vec<ListeningSocket> =
        listeners.into_iter().map(ListeningSocket::new).collect::<Result<_, _>>()?;
    startup::become_unprivileged(c"taberna-metrics", confinement)?;
    let layers = sandbox::confine(confinement, Rights::SocketsOnly, &[], &SharedDescriptors::default())?;
    startup::report_ready(layers);

    let server: &'static MetricsServer = Box::leak(Box::new(MetricsServer::new()));
    let mut accept_tasks = JoinSet::new();
    let mut is_draining = false;
    loop {
        if is_draining && server.connections.len() == 0 {
            return Ok(());
        }
        match master.next_event().await {
            MasterEvent::Message(ToChild::Activate) => {
                for listener in listeners.drain(..) {
                    accept_tasks.spawn_local(accept_connections(listener, server));
                }
            }
            MasterEvent::Message(ToChild::Health(is_healthy)) => server.is_healthy.set(is_healthy),
            MasterEvent::Message(ToChild::MetricsPage(page)) => server.set_page(page),
            MasterEvent::Message(ToChild::Drain { .. }) => {
                accept_tasks.shutdown().await;
                is_draining = true;
            }
            MasterEvent::Message(ToChild::Quit) => return Ok(()),
            MasterEvent::Message(_) | MasterEvent::MessageLost => {}
            MasterEvent::HeartbeatDue => {
                // An accept task ends only if it panics. This child then exits, and the master replaces it.
                ensure!(accept_tasks.try_join_next().is_none(), "it can no longer accept");
                // The last request for a page may have been lost, so the next scrape is allowed to ask again.
                server.is_page_requested.set(false);
                let counts = ConnectionCounts { tcp: server.connections.len() as u32, quic: 0 };
                master_channel::try_send(&ToMaster::Heartbeat(counts));
            }
        }
    }
}

async fn accept_connections(listener: ListeningSocket, server: &'static MetricsServer) {
    // This child does not close a connection when it runs out of descriptors.
    let on_descriptor_shortage = || ();
    loop {
        let socket = listener.accept(on_descriptor_shortage).await;
        server.connections.spawn(serve_connection(socket, server)).await;
    }
}

/// Answers one request, and closes the connection.
async fn serve_connection(socket: OwnedFd, server: &'static MetricsServer) {
    let socket = match StreamSocket::new(socket) {
        Ok(socket) => socket,
        Err(error) => {
            taberna_ipc::debug!(%error, "cannot set up a metrics connection");
            return;
        }
    };
    let tls = None;
    let stream = Rc::new(RefCell::new(Stream::new(socket, tls)));
    let service = hyper::service::service_fn(async |request| Ok::<_, Infallible>(server.respond(&request).await));
    let io = StreamIo { stream: Rc::clone(&stream), observer: Rc::new(()) };
    let mut builder = http1::Builder::new();
    builder.keep_alive(false).half_close(true).max_buf_size(MAX_BUFFER_SIZE);
    let mut connection = pin!(builder.serve_connection(io, service));
    if let Err(error) = connection.as_mut().await {
        taberna_ipc::debug!(%error, "cannot serve a metrics request");
    }
    // The stream buffers what hyper has written. That is sent even after an error, because it may be an error response.
    if let Err(error) = poll_fn(|context| stream.borrow_mut().poll_send(context)).await {
        taberna_ipc::debug!(%error, "cannot send a metrics response");
    }
}

impl MetricsServer {
    fn new() -> Self {
        Self {
            is_healthy: Cell::new(false),
            latest_page: RefCell::default(),
            page_arrived: Notify::new(),
            is_page_requested: Cell::new(false),
            connections: PendingTasks::new(MAX_CONNECTIONS, CONNECTION_TIMEOUT),
        }
    }

    async fn respond(&self, request: &Request<Incoming>) -> Response<String> {
        if !matches!(*request.method(), Method::GET | Method::HEAD) {
            return error_response(StatusCode::METHOD_NOT_ALLOWED);
        }
        match request.uri().path() {
            "/healthz" if self.is_healthy.get() => text_response(StatusCode::OK, "ok\n".into()),
            "/healthz" => error_response(StatusCode::SERVICE_UNAVAILABLE),
            "/metrics" => match self.fetch_page().await {
                Some(page) => text_response(StatusCode::OK, page),
                None => error_response(StatusCode::SERVICE_UNAVAILABLE),
            },
            _ => error_response(StatusCode::NOT_FOUND),
        }
    }

    /// Asks the master for a new metrics page, and waits for it. If none arrives in time, this returns the previous
    /// page, if there is one.
    async fn fetch_page(&self) -> Option<String> {
        let page_arrived = self.page_arrived.notified();
        if !self.is_page_requested.get() {
            self.is_page_requested.set(true);
            master_channel::try_send(&ToMaster::WantMetrics);
            // The next heartbeat clears `is_page_requested`, and must come soon in case this request is lost.
            crate::heartbeat::note_activity();
        }
        // After a timeout, `latest_page` still has the previous page.
        _ = tokio::time::timeout(PAGE_TIMEOUT, page_arrived).await;
        self.latest_page.borrow().clone()
    }

    /// Stores a page from the master, and wakes the scrapes that wait for it.
    fn set_page(&self, page: String) {
        self.latest_page.replace(Some(page));
        self.is_page_requested.set(false);
        self.page_arrived.notify_waiters();
    }
}

/// Makes a response whose body is its status, such as `404 Not Found`.
fn error_response(status: StatusCode) -> Response<String> {
    text_response(status, format!("{status}\n"))
}

fn text_response(status: StatusCode, body: String) -> Response<String> {
    let mut response = Response::new(body);
    *response.status_mut() = status;
    response.headers_mut().extend([
        (header::CONTENT_TYPE, HeaderValue::from_static(PROMETHEUS_CONTENT_TYPE)),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::ALLOW, HeaderValue::from_static("GET, HEAD")),
    ]);
    response
}
