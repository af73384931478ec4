//! The descriptors and keys of one cohort, from which any of its children can be started again.

use std::io;
use std::sync::Arc;

use taberna_ipc::channel;
use taberna_ipc::descriptor::Descriptor;
use taberna_ipc::start::{
    Certificates, Inspection, LOGINS_SIZE, Listener, Role, RouterStart, Slot, Start, Tolerance, WorkerStart,
    ledger_size,
};

use super::recipe::{Job, Recipe};
use super::secrets::Secrets;
use crate::listeners::slots::Slots;
use crate::logs::files::LogFiles;
use crate::plan::Unit;
use crate::supervisor::CohortId;

pub struct Kit {
    pub recipe: Recipe,
    pub certificates: Certificates,
    pub logs: LogFiles,
    pub tolerance: Tolerance,
    /// For the first worker to make.
    pub inspection: Option<Inspection>,
    pub seats: Vec<Seat>,
    ledger: Descriptor,
    logins: Option<Descriptor>,
}

pub struct Seat {
    /// One for each door.
    slots: Vec<Option<Slot>>,
    /// It outlives a crash, so that connections wait in it for the successor.
    pub inbox: Option<Inbox>,
}

pub struct Inbox {
    pub for_router: Descriptor,
    for_worker: Descriptor,
}

impl Kit {
    /// Borrows slots in the name of `cohort`, also if it then fails.
    pub fn new(cohort: CohortId, unit: &Unit, recipe: Recipe, slots: &mut Slots) -> io::Result<Self> {
        let mut seat = |_| {
            let lent =
                recipe.doors.iter().map(|door| door.quic.map(|address| slots.lend(address, cohort, unit)).transpose());
            let inbox = matches!(recipe.job, Job::Pool { routed: true, .. }).then(Inbox::new).transpose()?;
            Ok(Seat { slots: lent.collect::<io::Result<_>>()?, inbox })
        };
        let seats = (0..recipe.seats).map(&mut seat).collect::<io::Result<_>>()?;
        let ledger = super::shared_memory("taberna-ledger", ledger_size(recipe.seats, recipe.doors.len()))?;
        let has_passwords = recipe.pool().is_some_and(|pool| pool.vhosts.iter().any(|vhost| vhost.users.is_some()));
        let logins = has_passwords.then(|| super::shared_memory("taberna-logins", LOGINS_SIZE)).transpose()?;
        Ok(Self {
            recipe,
            certificates: Certificates::default(),
            logs: LogFiles::default(),
            tolerance: Tolerance::None,
            inspection: None,
            seats,
            ledger,
            logins,
        })
    }

    pub fn start(&self, unit: &Unit, seat: usize, secrets: &mut Secrets) -> io::Result<Start> {
        let (recipe, Seat { slots, inbox }) = (&self.recipe, &self.seats[seat]);
        let doors = recipe.doors.iter().zip(slots.iter().cloned());
        let listeners: Vec<Listener> = doors
            .map(|(door, slot)| Listener { kind: door.kind, port: door.port, stream: door.stream.clone(), slot })
            .collect();
        let role = match &recipe.job {
            Job::Metrics => Role::Metrics(listeners.into_iter().filter_map(|listener| listener.stream).collect()),
            Job::Router { hello_timeout, proxies } => {
                Role::Router(RouterStart { listeners, hello_timeout: *hello_timeout, proxies: proxies.clone() })
            }
            Job::Pool { settings, .. } => {
                let secrets = secrets.of(unit, &recipe.confinement)?.clone();
                Role::Worker(Box::new(WorkerStart {
                    settings: Arc::clone(settings),
                    tolerance: self.tolerance,
                    seat,
                    seats: recipe.seats,
                    listeners,
                    inbox: inbox.as_ref().map(|inbox| inbox.for_worker.clone()),
                    certificates: self.certificates.clone(),
                    ticket_keys: secrets.tickets,
                    quic_secret: secrets.quic,
                    logs: self.logs.clone().into_iter().collect(),
                    ledger: self.ledger.clone(),
                    sessions: secrets.sessions,
                    logins: self.logins.clone(),
                    inspection: self.inspection.filter(|_| seat == 0),
                }))
            }
        };
        Ok(Start { confinement: recipe.confinement.clone(), role })
    }
}

impl Inbox {
    /// Replacing an inbox closes the connections that wait in the old one.
    pub fn new() -> io::Result<Self> {
        let (for_router, for_worker) = channel::pair()?;
        // Nothing goes the other way, so a worker cannot make the router hold anything.
        nix::sys::socket::shutdown(std::os::fd::AsRawFd::as_raw_fd(&for_router), nix::sys::socket::Shutdown::Read)?;
        Ok(Self { for_router: Descriptor::new(for_router), for_worker: Descriptor::new(for_worker) })
    }
}
