//! Which new QUIC clients are let in.

use std::cell::Cell;
use std::time::Duration;

use quinn::{Endpoint, Incoming};
use taberna_ipc::report::Counter;
use taberna_ipc::settings::AddressValidation;

use super::worker::Worker;
use crate::counters;
use crate::net::connections::{ConnectionPermit, Transport};
use crate::net::quic::endpoint::{Handshaking, MAX_HANDSHAKES, Setup};
use crate::protocols::http3;

/// With this many handshakes unfinished, `"auto"` makes new clients prove their address.
const RETRY_THRESHOLD: usize = 32;
/// QUIC has no queue in the kernel, so at the cap this many clients wait here, for this long.
const MAX_WAITING: usize = 128;
const ROOM_TIME: Duration = Duration::from_secs(2);
/// After the switch to new workers, clients we sent a Retry still come back to this one.
const STRAGGLER_TIME: Duration = Duration::from_secs(1);

thread_local! {
    static WAITING: Cell<usize> = const { Cell::new(0) };
}

/// Lets clients in until a little after a drain has begun; by then the kernel sends them elsewhere. None if the
/// endpoint has failed.
pub async fn accept(worker: &'static Worker, setup: &'static Setup, listener: usize, endpoint: Endpoint) -> Option<()> {
    let admit_all = async {
        while let Some(incoming) = endpoint.accept().await {
            admit(worker, setup, listener, incoming);
            tokio::task::coop::consume_budget().await;
        }
    };
    let last_call = async { tokio::time::sleep(worker.connections.draining().await.grace.min(STRAGGLER_TIME)).await };
    tokio::select! {
        () = admit_all => return None,
        () = last_call => {}
    }
    tokio::task::spawn_local(async move {
        while let Some(incoming) = endpoint.accept().await {
            incoming.refuse();
        }
    });
    Some(())
}

fn admit(worker: &'static Worker, setup: &'static Setup, listener: usize, incoming: Incoming) {
    let (connections, settings) = (&worker.connections, worker.http_context.settings);
    let must_validate = match settings.tls.address_validation {
        AddressValidation::Always => true,
        AddressValidation::UnderLoad => Handshaking::count() >= RETRY_THRESHOLD || !connections.can_admit(listener),
        AddressValidation::Never => false,
    };
    if must_validate && !incoming.remote_address_validated() {
        counters::count(Counter::QuicRetry);
        return drop(incoming.retry());
    }
    let client = incoming.remote_address().ip();
    if Handshaking::count() >= MAX_HANDSHAKES
        || !settings.proxies.trusts(client) && connections.ledger().client_is_at_cap(client)
    {
        return refuse(incoming);
    }
    // A forged address must not take a real client's place.
    let may_be_forged =
        settings.tls.address_validation == AddressValidation::UnderLoad && !incoming.remote_address_validated();
    if may_be_forged && connections.ledger().is_full(listener) {
        return start(worker, setup, listener, incoming, connections.admit_without_a_place(listener, Transport::Quic));
    }
    match connections.admit(listener, Transport::Quic) {
        Some(admission) => start(worker, setup, listener, incoming, admission),
        None if WAITING.get() < MAX_WAITING => {
            WAITING.set(WAITING.get() + 1);
            tokio::task::spawn_local(async move {
                let admission = connections.admit_within(ROOM_TIME, listener, Transport::Quic).await;
                WAITING.set(WAITING.get() - 1);
                match admission {
                    Some(admission) => start(worker, setup, listener, incoming, admission),
                    None => refuse(incoming),
                }
            });
        }
        None => refuse(incoming),
    }
}

/// Whether any client is waiting for room at the cap.
pub fn has_waiting() -> bool {
    WAITING.get() > 0
}

fn refuse(incoming: Incoming) {
    counters::count(Counter::ConnectionRefused);
    incoming.refuse();
}

fn start(
    worker: &'static Worker,
    setup: &'static Setup,
    listener: usize,
    incoming: Incoming,
    admission: ConnectionPermit,
) {
    let handshaking = Handshaking::begin();
    if let Some((connecting, gauge)) = setup.accept(incoming) {
        let client = move |peer, sni: Option<&str>| {
            Some(worker.listeners[listener].client(Some(peer), Some(worker.tls.handshake(sni)?)))
        };
        tokio::task::spawn_local(http3::serve(&worker.http_context, client, connecting, gauge, handshaking, admission));
    }
}

/// Tells the remaining clients that we are gone, and gives tasks a moment to end and the packets to leave.
pub async fn close(endpoints: &[Endpoint]) {
    endpoints.iter().for_each(|endpoint| endpoint.close(http3::NO_ERROR, b""));
    tokio::time::sleep(Duration::from_millis(20)).await;
}
