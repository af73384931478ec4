//! The child that serves `/metrics` and `/healthz` over plain HTTP. It has no keys and no files.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::{Future, poll_fn};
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

use crate::net::tcp::pending::Pending;
use crate::net::tcp::socket::{Socket, TcpListener};
use crate::net::tcp::stream::{Stream, StreamIo};
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::startup::sandbox::policy::{Rights, Shared};
use crate::startup::{self, sandbox};

const MAX_CONNECTIONS: usize = 64;
const CONNECTION_TIME: Duration = Duration::from_secs(10);
/// A master that is busy reloading gets this long; then the last page is served again.
const MASTER_TIME: Duration = Duration::from_secs(3);

struct State {
    healthy: Cell<bool>,
    page: RefCell<Option<String>>,
    page_arrived: Notify,
    asked: Cell<bool>,
    connections: Pending,
}

pub async fn run(listeners: Vec<Descriptor>, confinement: &Confinement, mut link: MasterChannel) -> Result<()> {
    let mut listeners: Vec<TcpListener> = listeners.into_iter().map(TcpListener::new).collect::<Result<_, _>>()?;
    startup::become_unprivileged(c"taberna-metrics", confinement)?;
    startup::report_ready(sandbox::confine(confinement, Rights::Sockets, &[], &Shared::default())?);

    let state: &State = Box::leak(Box::new(State {
        healthy: Cell::new(false),
        page: RefCell::default(),
        page_arrived: Notify::new(),
        asked: Cell::new(false),
        connections: Pending::new(MAX_CONNECTIONS, CONNECTION_TIME),
    }));
    let (mut acceptors, mut draining) = (JoinSet::new(), false);
    while !(draining && state.connections.len() == 0) {
        match link.next().await {
            MasterEvent::Order(ToChild::Activate) => {
                listeners.drain(..).for_each(|listener| _ = acceptors.spawn_local(accept(listener, state)))
            }
            MasterEvent::Order(ToChild::Health(healthy)) => state.healthy.set(healthy),
            MasterEvent::Order(ToChild::MetricsPage(page)) => {
                state.page.replace(Some(page));
                state.asked.set(false);
                state.page_arrived.notify_waiters();
            }
            MasterEvent::Order(ToChild::Drain { .. }) => {
                acceptors.shutdown().await;
                draining = true;
            }
            MasterEvent::Order(ToChild::Quit) => break,
            MasterEvent::Order(_) | MasterEvent::LostOrder => {}
            MasterEvent::Heartbeat => {
                ensure!(acceptors.try_join_next().is_none(), "it can no longer accept");
                state.asked.set(false);
                master_channel::tell(&ToMaster::Heartbeat(ConnectionCounts {
                    tcp: state.connections.len() as u32,
                    quic: 0,
                }));
            }
        }
    }
    Ok(())
}

async fn accept(listener: TcpListener, state: &'static State) {
    loop {
        let socket = listener.accept(|| ()).await;
        state.connections.spawn(serve(socket, state)).await;
    }
}

async fn serve(socket: OwnedFd, state: &'static State) -> Option<()> {
    let stream = Rc::new(RefCell::new(Stream::new(Socket::new(socket).ok()?, None)));
    let service = hyper::service::service_fn(async |request| Ok::<_, Infallible>(answer(&request, state).await));
    let io = StreamIo { stream: Rc::clone(&stream), observer: Rc::new(()) };
    let mut connection = pin!(
        http1::Builder::new().keep_alive(false).half_close(true).max_buf_size(16 * 1024).serve_connection(io, service)
    );
    _ = poll_fn(|context| connection.as_mut().poll(context)).await;
    poll_fn(|context| stream.borrow_mut().poll_send(context)).await.ok()
}

async fn answer(request: &Request<Incoming>, state: &State) -> Response<String> {
    let (status, body) = match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/healthz") if state.healthy.get() => (StatusCode::OK, Some("ok\n".into())),
        (&Method::GET | &Method::HEAD, "/healthz") => (StatusCode::SERVICE_UNAVAILABLE, None),
        (&Method::GET | &Method::HEAD, "/metrics") => match fresh_page(state).await {
            None => (StatusCode::SERVICE_UNAVAILABLE, None),
            page => (StatusCode::OK, page),
        },
        (&Method::GET | &Method::HEAD, _) => (StatusCode::NOT_FOUND, None),
        _ => (StatusCode::METHOD_NOT_ALLOWED, None),
    };
    let mut response = Response::new(body.unwrap_or_else(|| format!("{status}\n")));
    *response.status_mut() = status;
    response.headers_mut().extend([
        (header::CONTENT_TYPE, HeaderValue::from_static("text/plain; version=0.0.4; charset=utf-8")),
        (header::CACHE_CONTROL, HeaderValue::from_static("no-store")),
        (header::ALLOW, HeaderValue::from_static("GET, HEAD")),
    ]);
    response
}

/// Concurrent scrapes share one request to the master.
async fn fresh_page(state: &State) -> Option<String> {
    let arrived = state.page_arrived.notified();
    if !state.asked.replace(true) {
        master_channel::tell(&ToMaster::WantMetrics);
        crate::heartbeat::hasten();
    }
    _ = tokio::time::timeout(MASTER_TIME, arrived).await;
    state.page.borrow().clone()
}
