//! The control socket. A caller sends one word on a line, and gets one line of JSON when the outcome is known.
//!
//! A command of one release talks to a master of another, so words and fields can be added but not changed.

use std::io::{ErrorKind, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant};

use nix::sys::socket::{MsgFlags, SockFlag, accept4, getsockopt, recv, sockopt};
use serde::{Deserialize, Serialize};
use socket2::SockRef;
use taberna_ipc::descriptor::Descriptor;

use super::status::Status;
use crate::faults::Faults;
use crate::listeners::unix::UnixListener;

const MAX_CALLERS: usize = 64;
/// For those who wait for one outcome.
const MAX_WAITERS: usize = 256;
const REQUEST_TIME: Duration = Duration::from_secs(5);
const ANSWER_TIME: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
pub enum Request {
    Reload,
    Upgrade,
    Stop,
    Status,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Answer {
    pub message: String,
    /// Empty on success.
    pub faults: Vec<String>,
    pub status: Option<Status>,
}

/// Connections whose request has not arrived.
#[derive(Default)]
pub struct Callers(Vec<(Descriptor, Instant)>);

/// Connections that wait for the same outcome. Part of the upgrade handover.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Waiters(Vec<Descriptor>);

impl Request {
    pub fn word(self) -> &'static str {
        match self {
            Self::Reload => "reload",
            Self::Upgrade => "upgrade",
            Self::Stop => "stop",
            Self::Status => "status",
        }
    }
}

impl Callers {
    pub fn sockets<'a>(&'a self, listener: Option<&'a UnixListener>) -> impl Iterator<Item = BorrowedFd<'a>> {
        let listener = listener.filter(|_| self.0.len() < MAX_CALLERS).map(|listener| &listener.socket);
        self.0.iter().map(|caller| &caller.0).chain(listener).map(AsFd::as_fd)
    }

    pub fn requests(&mut self, listener: Option<&UnixListener>) -> Vec<(Request, Waiters)> {
        while let Some(Ok(socket)) = listener
            .filter(|_| self.0.len() < MAX_CALLERS)
            .map(|listener| accept4(&listener.socket, SockFlag::SOCK_CLOEXEC))
        {
            self.add(Descriptor::new(socket));
        }
        let mut requests = Vec::new();
        self.0.retain(|(socket, since)| {
            let mut line = [0; 64];
            let line = match recv(socket.as_fd().as_raw_fd(), &mut line, MsgFlags::MSG_DONTWAIT)
                .map_err(std::io::Error::from)
            {
                Ok(length @ 1..) => line[..length].trim_ascii(),
                Err(error) if error.kind() == ErrorKind::WouldBlock => return since.elapsed() < REQUEST_TIME,
                _ => return false,
            };
            // The file's mode says the same, but someone may have changed that.
            let is_ours = getsockopt(socket, sockopt::PeerCredentials)
                .is_ok_and(|peer| [0, nix::unistd::geteuid().as_raw()].contains(&peer.uid()));
            let caller = Waiters(vec![socket.clone()]);
            match [Request::Reload, Request::Upgrade, Request::Stop, Request::Status]
                .into_iter()
                .find(|request| request.word().as_bytes() == line)
            {
                _ if !is_ours => {
                    caller.answer(&Err("permission denied; run this as root, or as the user who started taberna"
                        .to_owned()
                        .into()))
                }
                Some(request) => requests.push((request, caller)),
                None => {
                    caller.answer(&Err("the running server does not know this command; upgrade it".to_owned().into()))
                }
            }
            false
        });
        requests
    }

    pub fn add(&mut self, socket: Descriptor) {
        self.0.push((socket, Instant::now()));
    }

    pub fn descriptors(&self) -> Vec<Descriptor> {
        self.0.iter().map(|caller| caller.0.clone()).collect()
    }
}

impl Waiters {
    pub fn join(&mut self, others: Self) {
        match self.0.len() < MAX_WAITERS {
            true => self.0.extend(others.0),
            false => others.answer(&Err("too many commands are waiting; try again".to_owned().into())),
        }
    }

    pub fn answer(self, outcome: &Result<String, Faults>) {
        self.send(&match outcome {
            Ok(message) => Answer { message: message.clone(), ..Answer::default() },
            Err(faults) => Answer { faults: faults.iter().map(str::to_owned).collect(), ..Answer::default() },
        });
    }

    pub fn answer_status(self, status: Status) {
        self.send(&Answer { status: Some(status), ..Answer::default() });
    }

    fn send(self, answer: &Answer) {
        let line = serde_json::to_string(answer).unwrap_or_default() + "\n";
        for socket in &self.0 {
            let socket = SockRef::from(socket);
            _ = socket.set_write_timeout(Some(ANSWER_TIME)).and_then(|()| (&*socket).write_all(line.as_bytes()));
        }
    }
}
