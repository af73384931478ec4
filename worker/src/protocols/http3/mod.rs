//! Serves HTTP/3 (RFC 9114) on the QUIC streams of the quinn crate.
//!
//! This file opens a connection, and `driver.rs` then runs it. The frames and QPACK are implemented in this folder. The
//! h3 crate supplies only the error codes and the validation of SETTINGS.

mod client_streams;
mod codes;
pub mod control_frames;
mod delivery;
mod driver;
mod handshake_timeout;
pub mod head;
pub mod qpack;
mod qpack_decoder;
mod request;
mod request_frames;
mod server_streams;
mod session;
mod settings;

use std::future::{Future, poll_fn};
use std::net::SocketAddr;
use std::rc::Rc;
use std::task::{Context, Poll};

use quinn::crypto::rustls::HandshakeData;
use quinn::{Connecting, VarInt};

use self::driver::{Driver, OpenedConnection};
use self::handshake_timeout::HandshakeTimeout;
use self::server_streams::ServerStreams;
use self::session::Session;
pub use self::settings::settings_payload;
use crate::http::context::HttpContext;
use crate::http::exchange::Client;
use crate::net::connections::{ConnectionActivity, ConnectionPermit, Watchdog, WatchdogEvent};
use crate::net::quic::endpoint::PendingHandshake;
use crate::net::quic::send_room::SendRoomEstimator;

/// The error code H3_NO_ERROR (RFC 9114 §8.1), in the form that quinn takes.
pub const NO_ERROR: VarInt = VarInt::from_u32(0x100);

/// Serves one connection, from its handshake until it is closed.
///
/// `identify_client` gets the client's address and its SNI. If it returns None, the connection is closed.
/// `handshake_guard` counts this connection among the worker's unfinished handshakes until the guard is dropped.
pub async fn serve(
    http_context: &'static HttpContext,
    identify_client: impl FnOnce(SocketAddr, Option<&str>) -> Option<Client>,
    connecting: Connecting,
    send_room: SendRoomEstimator,
    handshake_guard: PendingHandshake,
    permit: ConnectionPermit,
) {
    let mut watchdog = Watchdog::new(permit, &http_context.settings.timeouts);
    let activity = Rc::clone(watchdog.activity());
    // The box is freed once the connection is open, so that a long-lived connection does not keep that memory.
    let mut opening = Box::pin(open(http_context, identify_client, connecting, send_room, activity));
    let mut handshake_timeout = HandshakeTimeout::new();
    let poll_until_timeout = |context: &mut Context| match opening.as_mut().poll(context) {
        Poll::Ready(opened) => Poll::Ready(opened),
        Poll::Pending => handshake_timeout.poll(&mut watchdog, context).map(|_event| None),
    };
    let Some(opened) = poll_fn(poll_until_timeout).await else { return };
    drop(opening);

    let mut driver = Driver::new(opened, watchdog, handshake_guard, handshake_timeout);
    if driver.run().await == WatchdogEvent::CloseGracefully {
        Box::pin(driver.send_final_goaway()).await;
    }
}

/// Sets up the connection's state, and opens the server's unidirectional streams. Returns None if the connection fails
/// or the client is not accepted.
///
/// It waits only for the ClientHello, and not for the end of the handshake, so that 0-RTT requests are served at once.
async fn open(
    http_context: &'static HttpContext,
    identify_client: impl FnOnce(SocketAddr, Option<&str>) -> Option<Client>,
    mut connecting: Connecting,
    send_room: SendRoomEstimator,
    activity: Rc<ConnectionActivity>,
) -> Option<OpenedConnection> {
    let client_hello = match connecting.handshake_data().await {
        Ok(data) => data.downcast::<HandshakeData>().ok()?,
        Err(error) => {
            activity.close_log.record_close(error);
            return None;
        }
    };
    let client = Rc::new(identify_client(connecting.remote_address(), client_hello.server_name.as_deref())?);
    let (connection, handshake_completion) = connecting.into_0rtt().ok()?;
    let Some(server_streams) = ServerStreams::open(&connection, &settings_payload(http_context.settings)).await else {
        if let Some(error) = connection.close_reason() {
            activity.close_log.record_close(error);
        }
        return None;
    };
    let session = Rc::new(Session::new(http_context, client, connection, activity, send_room));
    Some(OpenedConnection { session, server_streams, handshake_completion })
}
