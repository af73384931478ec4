//! Serves the socket on which one worker asks its keeper for signatures.
//!
//! [`serve`] blocks, so each socket needs a thread of its own. The worker may be compromised, so nothing that it sends
//! is trusted, and a send to it never waits.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{MsgFlags, recv, send};
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::keeper::{self, MAX_SIGNING_PACKET_SIZE, SignAnswer};
use taberna_ipc::message::ToMaster;

use super::signing::KeyStore;
use crate::startup::master_channel;

/// Answers the worker's requests until the other end of the socket is closed.
///
/// The master holds that end too, and gives it to the replacement of a worker that has crashed. So this returns when
/// both the worker and the master have closed that end, or if the socket fails.
pub fn serve(key_store: &KeyStore, worker_index: usize, socket: &Descriptor) {
    let socket = socket.as_fd();
    // This makes the worker resend a request that an earlier keeper has left unanswered.
    send_answer(socket, &keeper::encode(&SignAnswer::KeeperStarted));
    let mut buffer = [0; MAX_SIGNING_PACKET_SIZE];
    while let Some(request) = receive_request(socket, &mut buffer) {
        match key_store.answer_request(request) {
            Some(answer) => send_answer(socket, &answer),
            // The request is malformed.
            None => {
                master_channel::try_send(&ToMaster::WorkerMisbehaved(worker_index));
            }
        }
    }
}

/// Waits for the next packet, and returns its bytes. Returns None if the other end is closed, or on an error.
fn receive_request<'a>(socket: BorrowedFd, buffer: &'a mut [u8]) -> Option<&'a [u8]> {
    loop {
        match recv(socket.as_raw_fd(), buffer, MsgFlags::empty()) {
            // `ECONNRESET` only reports that answers were left unread. A later `recv` finds the end of the stream.
            Err(Errno::EINTR | Errno::ECONNRESET) => continue,
            Err(_) => return None,
            // `recv` returns 0 both for an empty packet and at the end of the stream.
            Ok(0) if !is_still_connected(socket) => return None,
            Ok(length) => return Some(&buffer[..length]),
        }
    }
}

fn is_still_connected(socket: BorrowedFd) -> bool {
    // When no event is requested, `poll` reports only a hang-up or an error.
    let mut watched = [PollFd::new(socket, PollFlags::empty())];
    poll(&mut watched, PollTimeout::ZERO) == Ok(0)
}

fn send_answer(socket: BorrowedFd, answer: &[u8]) {
    // This fails if the worker has gone, or does not read its answers. Such a worker loses the answer.
    _ = send(socket.as_raw_fd(), answer, MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_NOSIGNAL);
}
