//! Owns the active plan, the next plan that a reload has prepared, and the sockets and files that were opened for them.
//!
//! A *plan* is what one reading of the configuration says should be running. A reload calls [`ActivePlan::prepare`],
//! then [`ActivePlan::create_group`] for each pool that gets new children, and at last either [`ActivePlan::commit`] or
//! [`ActivePlan::discard`]. Only one plan may be prepared at a time.
//!
//! The methods run on the master's loop, which must not block, so they leave the work on files to a background thread.
//! The exception is [`ActivePlan::close`], which blocks.
//!
//! The loop must poll this type's descriptor and its `waker`, and call [`ActivePlan::next_completion`] until that
//! returns None.

mod log_files;
mod reload;

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::mem;
use std::net::SocketAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::time::Duration;

use crate::acme::AcmeManager;
use crate::background_thread::BackgroundThread;
use crate::children::Children;
use crate::children::spec::PoolSpec;
use crate::faults::Faults;
use crate::ids::{GroupId, PoolId};
use crate::listeners::Listeners;
use crate::listeners::udp_slots::UdpSlots;
use crate::logs::files::LogFiles;
use crate::loop_waker::LoopWaker;
use crate::pid_file::PidFile;
use crate::plan::{FallbackState, Plan};
use crate::rollout::{DrainTimeouts, Event};
use crate::root_watch::RootWatch;
use crate::source::ConfigSource;
use crate::spawning::Executable;
use crate::supervisor::Supervisor;

/// How long the master waits at its exit for the removal of its files, and then again for the background thread.
const CLEANUP_TIMEOUT: Duration = Duration::from_secs(2);

/// The active plan with its open sockets and files, and the state of the change to the next plan.
pub struct ActivePlan {
    pub source: ConfigSource,
    /// This is None until this binary has committed its first plan.
    pub plan: Option<Plan>,
    /// The certificates and user accounts in use. The next plan falls back on them where it cannot read new ones.
    pub fallback_state: FallbackState,
    pub listeners: Listeners,
    /// The UDP sockets for QUIC, which children borrow.
    pub udp_slots: UdpSlots,
    pub logs: LogFiles,
    pub pid_file: PidFile,
    pub root_watch: RootWatch,
    pub acme: AcmeManager,
    /// The threads of `root_watch` and `acme` wake the master's loop with this when they need its attention.
    pub waker: LoopWaker,
    prepared: Option<PreparedPlan>,
    background_thread: BackgroundThread<JobResult>,
    /// This is Some while a plan is being prepared. It holds that plan's TCP listeners, once they have been bound.
    preparing_listeners: Option<Listeners>,
    log_reopening: LogReopening,
}

/// A plan whose sockets and files are all open, but that is not active yet.
struct PreparedPlan {
    plan: Plan,
    listeners: Listeners,
    logs: LogFiles,
    /// What the children of each pool are to be started with. An entry is removed when its group is created.
    specs: BTreeMap<PoolId, PoolSpec>,
    /// The groups of children that have been created from this plan.
    groups: BTreeSet<GroupId>,
}

/// A plan that has been read, with its open log files. Its listeners are not bound yet.
struct LoadedPlan {
    plan: Plan,
    logs: LogFiles,
}

/// Whether the background thread is reopening the log files.
#[derive(Clone, Copy, PartialEq)]
enum LogReopening {
    Idle,
    InProgress,
    /// A reopening is in progress, but it may miss some files, so another must follow it.
    InProgressAndQueued,
}

/// The result of a job on the background thread.
enum JobResult {
    PlanLoaded(LoadedPlan),
    UnixListenersBound { loaded: LoadedPlan, unix_listeners: Listeners },
    LoadingFailed(Faults),
    UnixBindingFailed(Faults),
    Committed { timeouts: DrainTimeouts, faults: Faults },
    LogsReopened { logs: LogFiles, faults: Faults },
    BinaryOpened(anyhow::Result<Executable>),
}

/// The end of an operation that the master's loop has begun.
pub enum Completion {
    /// [`ActivePlan::prepare`] or [`ActivePlan::commit`] has ended. The event is for the rollout state machine.
    Event(Event),
    /// [`ActivePlan::open_binary`] has ended.
    BinaryOpened(anyhow::Result<Executable>),
}

impl ActivePlan {
    /// Starts the background thread and the thread that watches the roots. It does not read the configuration.
    pub fn new(source: ConfigSource) -> io::Result<Self> {
        let waker = LoopWaker::new()?;
        let root_watch = RootWatch::start(waker.clone())?;
        let background_thread = BackgroundThread::start()?;
        Ok(Self {
            source,
            plan: None,
            fallback_state: FallbackState::default(),
            listeners: Listeners::default(),
            udp_slots: UdpSlots::default(),
            logs: LogFiles::new(),
            pid_file: PidFile::default(),
            root_watch,
            acme: AcmeManager::new(waker.clone()),
            waker,
            prepared: None,
            background_thread,
            preparing_listeners: None,
            log_reopening: LogReopening::Idle,
        })
    }

    /// Begins to open the new binary for an upgrade.
    pub fn open_binary(&self, path: PathBuf) {
        self.background_thread.submit(move || JobResult::BinaryOpened(Executable::open(&path)));
    }

    /// Acts on the background thread's results, until one of them ends an operation. Returns None if none is left.
    pub fn next_completion(&mut self, children: &mut Children, supervisor: &Supervisor) -> Option<Completion> {
        loop {
            match self.background_thread.next_result()? {
                // The server has begun to stop, and has discarded the plan that was being loaded.
                JobResult::PlanLoaded(loaded) if self.preparing_listeners.is_none() => {
                    self.close_logs_in_background(loaded.logs)
                }
                JobResult::LoadingFailed(_) if self.preparing_listeners.is_none() => {}
                JobResult::PlanLoaded(loaded) => {
                    if let Err(faults) = self.bind_listeners(loaded) {
                        return Some(self.fail_preparation(faults));
                    }
                }
                JobResult::UnixListenersBound { loaded, unix_listeners } => {
                    let pools = self.finish_preparation(loaded, unix_listeners, children, supervisor);
                    return Some(Completion::Event(Event::Prepared(Ok(pools))));
                }
                JobResult::LoadingFailed(faults) | JobResult::UnixBindingFailed(faults) => {
                    return Some(self.fail_preparation(faults));
                }
                JobResult::Committed { timeouts, faults } => {
                    return Some(Completion::Event(Event::Committed { timeouts, faults }));
                }
                JobResult::LogsReopened { logs, faults } => self.on_logs_reopened(logs, &faults, children),
                JobResult::BinaryOpened(opened) => return Some(Completion::BinaryOpened(opened)),
            }
        }
    }

    /// If the certificates or challenges from ACME have changed, passes them to the children.
    ///
    /// The certificates also go into the fallback state, so that an upgrade hands them over.
    pub fn distribute_acme_updates(&mut self, children: &mut Children) {
        if let Some(issued) = self.acme.take_new_credentials() {
            self.fallback_state.keyring.by_vhost.extend(issued.identities.clone());
            children.set_acme_credentials(issued);
        }
    }

    /// Sends new connections to the groups that are serving now.
    ///
    /// Their children need not have been activated yet: datagrams and connections wait in the kernel until they are.
    pub fn reroute(&self, children: &mut Children, supervisor: &Supervisor) {
        if let Some(plan) = &self.plan {
            children.send_routes(plan, supervisor);
        }
        // New QUIC connections go to the router if there is one, and otherwise straight to the workers.
        let entry_group = supervisor.serving_group(&PoolId::Router).or_else(|| supervisor.serving_group(&PoolId::Main));
        if let Some(group) = entry_group
            && let Err(error) = self.udp_slots.steer_to(group)
        {
            tracing::error!(%error, "cannot steer QUIC to the new workers");
        }
    }

    /// Takes back the UDP slots of a group whose last child has exited.
    pub fn release_group(&mut self, group: GroupId) {
        self.udp_slots.take_back(group);
        self.close_unused_slots();
    }

    /// Closes the master's copies of the TCP listeners and of the Unix listener for HTTP. The control socket stays
    /// open.
    pub fn close_client_listeners(&mut self) {
        self.listeners.tcp.clear();
        if let Some(unix_listener) = self.listeners.unix.take() {
            let socket_file = unix_listener.file();
            self.background_thread.submit_without_result(move || socket_file.remove());
        }
    }

    /// Closes all sockets, and removes the socket files and the pid file. It blocks, so call it only before the exit.
    pub fn close(&mut self) {
        self.discard();
        self.udp_slots = UdpSlots::default();
        let unix_listeners = mem::take(&mut self.listeners).without_tcp();
        let pid_file = mem::take(&mut self.pid_file);
        remove_files_with_timeout(unix_listeners, pid_file);
        self.background_thread.wait_for_jobs(CLEANUP_TIMEOUT);
    }

    fn fail_preparation(&mut self, faults: Faults) -> Completion {
        self.discard();
        Completion::Event(Event::Prepared(Err(faults)))
    }

    /// Closes the UDP slots that no child has borrowed and whose address is in neither the active nor the next plan.
    fn close_unused_slots(&mut self) {
        let mut needed_addresses: Vec<SocketAddr> = Vec::new();
        if let Some(prepared) = &self.prepared {
            needed_addresses.extend(prepared.listeners.https_addresses());
        }
        if let Some(listeners) = &self.preparing_listeners {
            needed_addresses.extend(listeners.https_addresses());
        }
        needed_addresses.extend(self.listeners.https_addresses());
        self.udp_slots.close_unused(&needed_addresses);

        // An old slot that stays open must not take the datagrams of an active listener on the wildcard address.
        let active_addresses: Vec<SocketAddr> = self.listeners.https_addresses().collect();
        self.udp_slots.disable_sets_replaced_by_wildcard(&active_addresses);
    }
}

/// The descriptor is readable when [`ActivePlan::next_completion`] has work to do.
impl AsFd for ActivePlan {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.background_thread.as_fd()
    }
}

/// Removes the listeners' socket files and the pid file, and waits for that for at most [`CLEANUP_TIMEOUT`].
///
/// This needs a thread of its own: the background thread may be stuck on a file system, and the removal may get stuck
/// too.
fn remove_files_with_timeout(unix_listeners: Listeners, mut pid_file: PidFile) {
    let (done_sender, done_receiver) = std::sync::mpsc::channel();
    let remove_files = move || {
        unix_listeners.remove_socket_files_not_in(&Listeners::default());
        pid_file.remove();
        // The send fails only if the wait below has timed out.
        _ = done_sender.send(());
    };
    if let Err(error) = std::thread::Builder::new().spawn(remove_files) {
        taberna_ipc::debug!(%error, "cannot start the thread that removes the socket files and the pid file");
        return;
    }
    if let Err(error) = done_receiver.recv_timeout(CLEANUP_TIMEOUT) {
        taberna_ipc::debug!(%error, "cannot wait for the removal of the socket files and the pid file");
    }
}
