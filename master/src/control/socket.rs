//! The master's side: callers from their accept to their answer.

use std::collections::BTreeMap;
use std::io::Write;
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

const MAX_ARRIVING: usize = 64;
const MAX_WAITING: usize = 256;
const REQUEST_TIME: Duration = Duration::from_secs(5);
const ANSWER_TIME: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct Callers {
    /// Those whose request has not arrived.
    arriving: Vec<Arriving>,
    waiting: BTreeMap<CallerId, Descriptor>,
    last_id: u64,
}

struct Arriving {
    socket: Descriptor,
    since: Instant,
}

impl Callers {
    /// Those to watch.
    pub fn sockets<'a>(&'a self, listener: Option<&'a UnixListener>) -> impl Iterator<Item = BorrowedFd<'a>> {
        let listener = listener.filter(|_| self.arriving.len() < MAX_ARRIVING).map(|listener| &listener.socket);
        self.arriving.iter().map(|caller| &caller.socket).chain(listener).map(AsFd::as_fd)
    }

    /// Whether none can time out.
    pub fn is_at_rest(&self) -> bool {
        self.arriving.is_empty()
    }

    /// The requests that have arrived. Their callers wait for an answer.
    pub fn requests(&mut self, listener: Option<&UnixListener>) -> Vec<(Request, CallerId)> {
        while let Some(listener) = listener.filter(|_| self.arriving.len() < MAX_ARRIVING)
            && let Ok(socket) = accept4(&listener.socket, SockFlag::SOCK_CLOEXEC)
        {
            self.add_arriving(Descriptor::new(socket));
        }
        let mut requests = Vec::new();
        for Arriving { socket, since } in std::mem::take(&mut self.arriving) {
            let mut line = [0; 64];
            match recv(socket.as_fd().as_raw_fd(), &mut line, MsgFlags::MSG_DONTWAIT) {
                Ok(length @ 1..) => match self.admit(&socket, line[..length].trim_ascii()) {
                    Ok(request) => requests.push((request, self.add_waiting(socket))),
                    Err(refusal) => send(&socket, &Answer { faults: vec![refusal.into()], ..Answer::default() }),
                },
                Err(Errno::EAGAIN) if since.elapsed() < REQUEST_TIME => self.arriving.push(Arriving { socket, since }),
                _ => {}
            }
        }
        requests
    }

    pub fn answer(&mut self, callers: &[CallerId], outcome: &Result<String, Faults>) {
        let answer = match outcome {
            Ok(message) => Answer { message: message.clone(), ..Answer::default() },
            Err(faults) => Answer { faults: faults.iter().map(str::to_owned).collect(), ..Answer::default() },
        };
        for socket in callers.iter().filter_map(|caller| self.waiting.remove(caller)) {
            send(&socket, &answer);
        }
    }

    pub fn answer_status(&mut self, caller: CallerId, status: Status) {
        if let Some(socket) = self.waiting.remove(&caller) {
            send(&socket, &Answer { status: Some(status), ..Answer::default() });
        }
    }

    pub fn add_arriving(&mut self, socket: Descriptor) {
        self.arriving.push(Arriving { socket, since: Instant::now() });
    }

    pub fn add_waiting(&mut self, socket: Descriptor) -> CallerId {
        self.last_id += 1;
        self.waiting.insert(CallerId(self.last_id), socket);
        CallerId(self.last_id)
    }

    pub fn arriving_sockets(&self) -> Vec<Descriptor> {
        self.arriving.iter().map(|caller| caller.socket.clone()).collect()
    }

    pub fn sockets_of(&self, callers: &[CallerId]) -> Vec<Descriptor> {
        callers.iter().filter_map(|caller| self.waiting.get(caller).cloned()).collect()
    }

    fn admit(&self, socket: &Descriptor, word: &[u8]) -> Result<Request, &'static str> {
        // The file's mode says the same, but someone may have changed that.
        let peer = getsockopt(socket, sockopt::PeerCredentials);
        if !peer.is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid())) {
            return Err("permission denied; run this as root, or as the user who started taberna");
        }
        match Request::ALL.into_iter().find(|request| request.word().as_bytes() == word) {
            None => Err("the running server does not know this command; upgrade it"),
            Some(request) if request == Request::Status || self.waiting.len() < MAX_WAITING => Ok(request),
            Some(_) => Err("too many commands are waiting; try again"),
        }
    }
}

fn send(socket: &Descriptor, answer: &Answer) {
    let (socket, line) = (SockRef::from(socket), serde_json::to_string(answer).unwrap_or_default() + "\n");
    _ = socket.set_write_timeout(Some(ANSWER_TIME)).and_then(|()| (&*socket).write_all(line.as_bytes()));
}
