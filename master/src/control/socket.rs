//! The master's side of the control socket. It keeps each *caller* (a connected command, such as `taberna reload`) from
//! the accept until the answer.
//!
//! This code runs on the master's loop. Accepts and reads never block, and each `write` system call blocks for at most
//! [`WRITE_TIMEOUT`]. A long answer can take several such calls. Every caller that [`Callers::receive_requests`]
//! returns must be answered, or be handed over to the next binary, because nothing else closes its connection.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, SockFlag, accept4, getsockopt, recv, sockopt};
use socket2::SockRef;
use taberna_ipc::descriptor::Descriptor;

use super::protocol::{Answer, Request, Status};
use crate::faults::Faults;
use crate::ids::CallerId;
use crate::listeners::unix::UnixListener;

/// While this many callers have not sent their request, further ones stay in the accept queue.
const MAX_NEW_CALLERS: usize = 64;
/// While this many callers wait for an answer, further requests are refused, except for `status`.
const MAX_WAITING_CALLERS: usize = 256;
const MAX_REQUEST_LENGTH: usize = 64;
/// A caller that sends no request within this time is disconnected.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
const WRITE_TIMEOUT: Duration = Duration::from_secs(1);
const ROOT_UID: u32 = 0;

/// The open connections of the control socket.
#[derive(Default)]
pub struct Callers {
    /// The callers whose request has not arrived yet.
    new_callers: Vec<NewCaller>,
    /// The callers whose request has been accepted, and that wait for the answer.
    waiting_callers: BTreeMap<CallerId, Descriptor>,
    /// The number of the most recently assigned [`CallerId`].
    last_id: u64,
}

struct NewCaller {
    socket: Descriptor,
    accepted_at: Instant,
}

/// A valid request from a caller that is allowed to make it.
pub struct ReceivedRequest {
    pub request: Request,
    pub caller: CallerId,
}

impl Callers {
    /// Returns the sockets that the loop must poll for input. The listener is left out while no caller may be accepted.
    pub fn sockets_to_poll<'a>(&'a self, listener: Option<&'a UnixListener>) -> impl Iterator<Item = BorrowedFd<'a>> {
        let listening_socket = listener.filter(|_| self.can_accept()).map(|listener| &listener.socket);
        let caller_sockets = self.new_callers.iter().map(|caller| &caller.socket);
        caller_sockets.chain(listening_socket).map(AsFd::as_fd)
    }

    /// Whether no caller can time out, so that the loop need not wake up to check. Only a caller whose request has not
    /// arrived can time out. One that waits for its answer cannot.
    pub fn has_no_pending_timeout(&self) -> bool {
        self.new_callers.is_empty()
    }

    /// Accepts new callers, and returns the requests that have arrived. Requests that are refused are answered here.
    pub fn receive_requests(&mut self, listener: Option<&UnixListener>) -> Vec<ReceivedRequest> {
        if let Some(listener) = listener {
            self.accept_callers(listener);
        }
        let mut requests = Vec::new();
        for caller in std::mem::take(&mut self.new_callers) {
            let mut line = [0; MAX_REQUEST_LENGTH];
            match recv(caller.socket.as_fd().as_raw_fd(), &mut line, MsgFlags::MSG_DONTWAIT) {
                Ok(length @ 1..) => match self.check_request(&caller.socket, line[..length].trim_ascii()) {
                    Ok(request) => {
                        let id = self.add_waiting_caller(caller.socket);
                        requests.push(ReceivedRequest { request, caller: id });
                    }
                    Err(refusal) => {
                        send_answer(&caller.socket, &Answer { faults: vec![refusal.into()], ..Answer::default() });
                    }
                },
                Err(Errno::EAGAIN) if caller.accepted_at.elapsed() < REQUEST_TIMEOUT => self.new_callers.push(caller),
                // The caller has hung up or timed out, or its connection has failed. Dropping it closes the socket.
                _ => {}
            }
        }
        requests
    }

    /// Sends the outcome of a reload, an upgrade or a stop to each of the callers, and closes their connections.
    pub fn answer(&mut self, callers: &[CallerId], outcome: &Result<String, Faults>) {
        let answer = match outcome {
            Ok(message) => Answer { message: message.clone(), ..Answer::default() },
            Err(faults) => Answer { faults: faults.iter().map(str::to_owned).collect(), ..Answer::default() },
        };
        for caller in callers {
            if let Some(socket) = self.waiting_callers.remove(caller) {
                send_answer(&socket, &answer);
            }
        }
    }

    /// Answers a `status` request, and closes the caller's connection.
    pub fn answer_status(&mut self, caller: CallerId, status: Status) {
        if let Some(socket) = self.waiting_callers.remove(&caller) {
            send_answer(&socket, &Answer { status: Some(status), ..Answer::default() });
        }
    }

    /// Adds a caller whose request has not been read yet.
    pub fn add_new_caller(&mut self, socket: Descriptor) {
        self.new_callers.push(NewCaller { socket, accepted_at: Instant::now() });
    }

    /// Adds a caller whose request has been read, and returns the id with which to answer it.
    pub fn add_waiting_caller(&mut self, socket: Descriptor) -> CallerId {
        self.last_id += 1;
        let id = CallerId(self.last_id);
        self.waiting_callers.insert(id, socket);
        id
    }

    /// Returns the sockets of the callers whose request has not arrived, for the upgrade handover.
    pub fn new_caller_sockets(&self) -> Vec<Descriptor> {
        self.new_callers.iter().map(|caller| caller.socket.clone()).collect()
    }

    /// Returns the sockets of these waiting callers, for the upgrade handover.
    pub fn waiting_caller_sockets(&self, callers: &[CallerId]) -> Vec<Descriptor> {
        callers.iter().filter_map(|caller| self.waiting_callers.get(caller).cloned()).collect()
    }

    fn can_accept(&self) -> bool {
        self.new_callers.len() < MAX_NEW_CALLERS
    }

    fn accept_callers(&mut self, listener: &UnixListener) {
        while self.can_accept() {
            // The listener is non-blocking, so the usual error is EAGAIN. The loop's next turn tries again in any case.
            let Ok(socket) = accept4(&listener.socket, SockFlag::SOCK_CLOEXEC) else { return };
            self.add_new_caller(Descriptor::new(socket));
        }
    }

    /// Returns the request with this name, or the reason why it is refused.
    fn check_request(&self, socket: &Descriptor, request_name: &[u8]) -> Result<Request, &'static str> {
        // The mode of the socket's file should keep other users out already, but someone may have changed it.
        if !is_peer_root_or_our_user(socket) {
            return Err("permission denied; run this as root, or as the user who started taberna");
        }
        let Some(request) = Request::ALL.into_iter().find(|request| request.wire_name().as_bytes() == request_name)
        else {
            return Err("the running server does not know this command; upgrade it");
        };
        // A status request is answered at once, so it does not add to the waiting callers.
        if request != Request::Status && self.waiting_callers.len() >= MAX_WAITING_CALLERS {
            return Err("too many commands are waiting; try again");
        }
        Ok(request)
    }
}

fn is_peer_root_or_our_user(socket: &Descriptor) -> bool {
    let Ok(peer) = getsockopt(socket, sockopt::PeerCredentials) else { return false };
    let our_uid = nix::unistd::geteuid().as_raw();
    peer.uid() == ROOT_UID || peer.uid() == our_uid
}

fn send_answer(socket: &Descriptor, answer: &Answer) {
    // An answer holds only strings, numbers and lists, so its serialization cannot fail.
    let line = serde_json::to_string(answer).unwrap_or_default() + "\n";
    if let Err(error) = write_with_timeout(socket, line.as_bytes()) {
        taberna_ipc::debug!(%error, "cannot answer a command on the control socket");
    }
}

fn write_with_timeout(socket: &Descriptor, bytes: &[u8]) -> io::Result<()> {
    let socket = SockRef::from(socket);
    socket.set_write_timeout(Some(WRITE_TIMEOUT))?;
    (&*socket).write_all(bytes)
}
