//! The router: with tenants, it reads the SNI of each new connection and hands that to the pool that has the name.
//!
//! It has no keys and no files, and sees nothing of a connection after its ClientHello.

pub mod hello;
pub mod initial;
mod quic;
mod table;

use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::message::{RouterToWorker, ToChild, ToMaster};
use taberna_ipc::report::{ConnectionCounts, Counter};
use taberna_ipc::settings::Proxies;
use taberna_ipc::start::{Confinement, RouterStart};
use tokio::task::JoinSet;

use self::table::Table;
use crate::counters;
use crate::net::Parsed;
use crate::net::quic::udp::SlotSocket;
use crate::net::tcp::accepted::AcceptedSocket;
use crate::net::tcp::not_tls;
use crate::net::tcp::pending::Pending;
use crate::net::tcp::proxy_protocol;
use crate::net::tcp::socket::TcpListener;
use crate::startup::master_channel::{self, MasterChannel, MasterEvent};
use crate::startup::sandbox::policy::{Rights, Shared};
use crate::startup::{self, sandbox};

/// TCP connections whose ClientHello is still arriving. Their bytes stay in the kernel.
const MAX_PENDING: usize = 4096;
/// A fatal `unrecognized_name` alert, as a TLS record.
const UNRECOGNIZED_NAME: [u8; 7] = [21, 3, 3, 0, 2, 2, 112];

struct Router {
    table: Table,
    pending: Pending,
    proxies: Proxies,
}

pub async fn run(start: RouterStart, confinement: &Confinement, mut link: MasterChannel) -> Result<()> {
    let mut sockets = Vec::new();
    for listener in start.listeners {
        let (stream, slot) = listener.stream.zip(listener.slot).context("a listener lacks a socket")?;
        sockets.push((TcpListener::new(stream)?, SlotSocket::new(slot)?));
    }
    let capacity =
        getrlimit(Resource::RLIMIT_NOFILE).map_or(MAX_PENDING, |(soft, _)| MAX_PENDING.min(soft as usize / 2));
    startup::become_unprivileged(c"taberna-router", confinement)?;
    startup::report_ready(sandbox::confine(confinement, Rights::Sockets, &[], &Shared::default())?);

    let (proxies, hello_timeout) = (start.proxies, start.hello_timeout);
    let pending = Pending::new(capacity, hello_timeout);
    let router: &Router = Box::leak(Box::new(Router { table: Table::default(), pending, proxies }));
    let (mut acceptors, mut routers, mut draining) = (JoinSet::new(), JoinSet::new(), false);
    loop {
        let wake = tokio::select! {
            wake = link.next() => wake,
            () = tokio::time::sleep(Duration::from_millis(50)), if draining => match router.pending.len() {
                0 => break,
                _ => continue,
            },
        };
        match wake {
            MasterEvent::Order(ToChild::Routes(routes)) => router.table.replace(routes),
            MasterEvent::Order(ToChild::Activate) => {
                for (listener, (stream, slot)) in sockets.drain(..).enumerate() {
                    acceptors.spawn_local(accept(router, listener, stream));
                    // It goes on during a drain, for the datagrams that are already queued.
                    routers.spawn_local(quic::route(&router.table, hello_timeout, listener, slot));
                }
            }
            MasterEvent::Order(ToChild::Drain { .. }) => {
                acceptors.shutdown().await;
                draining = true;
            }
            MasterEvent::Order(ToChild::Quit) => break,
            MasterEvent::Order(_) => {}
            MasterEvent::LostOrder => anyhow::bail!("it has no descriptors left for its routes"),
            MasterEvent::Heartbeat => {
                ensure!(acceptors.try_join_next().or(routers.try_join_next()).is_none(), "it can no longer accept");
                master_channel::tell(&ToMaster::Heartbeat(ConnectionCounts {
                    tcp: router.pending.len() as u32,
                    quic: 0,
                }));
                counters::report(&[], master_channel::tell);
            }
        }
    }
    Ok(())
}

async fn accept(router: &'static Router, listener: usize, stream: TcpListener) {
    loop {
        let socket = stream.accept(|| _ = router.pending.abort_oldest()).await;
        router.pending.spawn(route_stream(router, listener, socket)).await;
    }
}

async fn route_stream(router: &Router, listener: usize, socket: OwnedFd) -> Option<()> {
    let arrival = AcceptedSocket::new(socket);
    let peer = proxy_protocol::client(&arrival, &router.proxies).await?;
    let hello = arrival.peek_until(|start| match hello::in_records(start) {
        _ if not_tls::may_be_http(start) => Parsed::Complete(Err(start.len())),
        Parsed::Complete(hello) => Parsed::Complete(Ok(hello)),
        Parsed::Incomplete => Parsed::Incomplete,
        Parsed::Invalid => Parsed::Invalid,
    });
    let (sni, length) = match hello.await? {
        Ok(hello) => hello,
        Err(length) => return arrival.skip(length).ok().map(|()| arrival.send_last_words(not_tls::USE_HTTPS)),
    };
    let Some(pool) = router.table.pool(sni.as_deref()) else {
        counters::count(Counter::TcpHandshakeFailed);
        // Closing with the hello unread would send a reset, which overtakes the alert.
        arrival.skip(length).ok()?;
        arrival.send_last_words(&UNRECOGNIZED_NAME);
        return None;
    };
    let delivery = RouterToWorker::Stream { listener, peer, socket: Descriptor::new(arrival.into_socket()) };
    // A pool that is down or stuck loses the connection. Waiting for it would hold the others up.
    if !pool.deliver_to_any(&delivery) {
        counters::count(Counter::ConnectionRefused);
    }
    Some(())
}
