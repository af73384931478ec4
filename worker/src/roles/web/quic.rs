//! Decides what happens to each new QUIC client: it is accepted, made to wait, refused, or sent a Retry packet with
//! which it must prove its address (RFC 9000 §8.1.2).

use std::cell::Cell;
use std::time::Duration;

use quinn::{Endpoint, Incoming};
use taberna_ipc::report::Counter;
use taberna_ipc::settings::AddressValidation;

use super::worker::Worker;
use crate::counters;
use crate::net::connections::{CLIENT_LIMIT_REASON, CONNECTION_LIMIT_REASON, ConnectionPermit, Transport, close_log};
use crate::net::quic::endpoint::{MAX_PENDING_HANDSHAKES, PendingHandshake, QuicServer};
use crate::protocols::http3;

/// If address validation is set to `"auto"`, new clients get a Retry while at least this many handshakes are
/// unfinished. They also get one while no further connection can be admitted.
const MIN_HANDSHAKES_FOR_RETRY: usize = 32;
/// The kernel has no accept queue for QUIC. So at the connection limit, this many clients may wait in the worker.
const MAX_WAITING_CLIENTS: usize = 128;
/// A client that has waited this long for a permit (a place under the connection limit) is refused.
const PERMIT_TIMEOUT: Duration = Duration::from_secs(2);
/// A draining worker accepts clients for at most this long. The kernel already steers new clients to the new workers,
/// but a client that got a Retry from the draining worker still comes back to the draining worker.
const DRAIN_ACCEPT_TIMEOUT: Duration = Duration::from_secs(1);
/// The time that the connections' tasks get to end, and their last packets to leave, before the worker exits.
const CLOSE_DELAY: Duration = Duration::from_millis(20);

thread_local! {
    /// The number of clients that are waiting for a permit, on all endpoints together.
    static WAITING_CLIENTS: Cell<usize> = const { Cell::new(0) };
}

/// The QUIC endpoint has stopped, and will deliver no more clients.
pub struct EndpointFailed;

/// Accepts clients until shortly after a drain has begun. Clients that arrive after that are refused.
pub async fn accept_loop(
    worker: &'static Worker,
    quic_setup: &'static QuicServer,
    listener_index: usize,
    endpoint: Endpoint,
) -> Result<(), EndpointFailed> {
    let accept_clients = async {
        while let Some(incoming) = endpoint.accept().await {
            handle_new_client(worker, quic_setup, listener_index, incoming);
            // A flood of new clients must not starve the worker's other tasks.
            tokio::task::coop::consume_budget().await;
        }
    };
    let time_to_stop = async {
        let drain = worker.connections.wait_for_drain().await;
        tokio::time::sleep(drain.grace.min(DRAIN_ACCEPT_TIMEOUT)).await;
    };
    tokio::select! {
        () = accept_clients => return Err(EndpointFailed),
        () = time_to_stop => {}
    }
    tokio::task::spawn_local(async move {
        while let Some(incoming) = endpoint.accept().await {
            close_log::log_refusal(Some(incoming.remote_address()), Transport::Quic, "the worker is draining");
            incoming.refuse();
        }
    });
    Ok(())
}

/// Returns true if any QUIC client is waiting for a permit.
pub fn has_waiting_clients() -> bool {
    WAITING_CLIENTS.get() > 0
}

/// Closes the endpoints with all their remaining connections, and waits for [`CLOSE_DELAY`].
pub async fn close(endpoints: &[Endpoint]) {
    for endpoint in endpoints {
        endpoint.close(http3::NO_ERROR, b"");
    }
    tokio::time::sleep(CLOSE_DELAY).await;
}

fn handle_new_client(
    worker: &'static Worker,
    quic_setup: &'static QuicServer,
    listener_index: usize,
    incoming: Incoming,
) {
    let connections = &worker.connections;
    let settings = worker.http_context.settings;
    if must_validate_address(worker, listener_index) && !incoming.remote_address_validated() {
        counters::increment(Counter::QuicRetry);
        // This fails only for a client that has answered a Retry already, and such a client's address is validated.
        _ = incoming.retry();
        return;
    }

    let client_ip = incoming.remote_address().ip();
    // A trusted proxy carries many clients, so the limit for one address does not apply to it.
    let is_at_address_limit =
        || !settings.proxies.trusts(client_ip) && connections.shared_counts().is_client_at_limit(client_ip);
    if PendingHandshake::count() >= MAX_PENDING_HANDSHAKES {
        refuse(incoming, "too many handshakes are unfinished");
        return;
    }
    if is_at_address_limit() {
        refuse(incoming, CLIENT_LIMIT_REASON);
        return;
    }

    // A packet with a forged source address must not evict a real client. So with `"auto"` validation, at the
    // connection limit, a client that has not proved its address is not counted against the limit until its handshake
    // is complete.
    let may_be_forged =
        settings.tls.address_validation == AddressValidation::UnderLoad && !incoming.remote_address_validated();
    if may_be_forged && connections.shared_counts().is_at_limit(listener_index) {
        let permit = connections.admit_uncounted(listener_index, Transport::Quic);
        start_connection(worker, quic_setup, listener_index, incoming, permit);
    } else if let Some(permit) = connections.admit(listener_index, Transport::Quic) {
        start_connection(worker, quic_setup, listener_index, incoming, permit);
    } else if WAITING_CLIENTS.get() < MAX_WAITING_CLIENTS {
        spawn_wait_for_permit(worker, quic_setup, listener_index, incoming);
    } else {
        refuse(incoming, CONNECTION_LIMIT_REASON);
    }
}

/// Returns true if a new client must prove its address before the handshake starts.
fn must_validate_address(worker: &Worker, listener_index: usize) -> bool {
    match worker.http_context.settings.tls.address_validation {
        AddressValidation::Always => true,
        AddressValidation::UnderLoad => {
            PendingHandshake::count() >= MIN_HANDSHAKES_FOR_RETRY || !worker.connections.can_admit(listener_index)
        }
        AddressValidation::Never => false,
    }
}

fn spawn_wait_for_permit(
    worker: &'static Worker,
    quic_setup: &'static QuicServer,
    listener_index: usize,
    incoming: Incoming,
) {
    WAITING_CLIENTS.set(WAITING_CLIENTS.get() + 1);
    tokio::task::spawn_local(async move {
        let permit = worker.connections.retry_admit(PERMIT_TIMEOUT, listener_index, Transport::Quic).await;
        WAITING_CLIENTS.set(WAITING_CLIENTS.get() - 1);
        match permit {
            Some(permit) => start_connection(worker, quic_setup, listener_index, incoming, permit),
            None => refuse(incoming, CONNECTION_LIMIT_REASON),
        }
    });
}

fn refuse(incoming: Incoming, reason: &str) {
    close_log::log_refusal(Some(incoming.remote_address()), Transport::Quic, reason);
    counters::increment(Counter::ConnectionRefused);
    incoming.refuse();
}

/// Begins the handshake, and spawns the task that serves the connection.
fn start_connection(
    worker: &'static Worker,
    quic_setup: &'static QuicServer,
    listener_index: usize,
    incoming: Incoming,
    permit: ConnectionPermit,
) {
    // This guard counts the handshake as unfinished. If it is dropped early, it counts a failed handshake.
    let handshake_guard = PendingHandshake::begin();
    permit.close_log().set_remote(Some(incoming.remote_address()));
    let (connecting, send_room) = match quic_setup.accept(incoming) {
        Ok(accepted) => accepted,
        Err(error) => {
            permit.close_log().record_close(error);
            return;
        }
    };
    let create_client = move |peer, sni: Option<&str>| {
        let handshake = worker.tls.handshake_info(sni)?;
        Some(worker.listeners[listener_index].new_client_without_alt_svc(Some(peer), Some(handshake)))
    };
    let http_context = &worker.http_context;
    tokio::task::spawn_local(http3::serve(http_context, create_client, connecting, send_room, handshake_guard, permit));
}
