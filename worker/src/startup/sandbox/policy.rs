//! The whole sandbox policy: what each kind of child may do.
//!
//! Landlock decides which files a child can open, and seccomp decides which system calls it can make. A system call
//! that is in neither [`allowed_syscalls`] nor [`failing_syscalls`] kills the child. So code that needs a new system
//! call, also inside a library, needs a new rule here, with its reason.

use landlock::{ABI, Access, AccessFs, AccessNet, BitFlags};
use libc::*;

use super::syscall_rule::{Condition, FailingSyscalls, FlagTest, SyscallRule, always, when};

/// The newest Landlock ABI that is used. It can restrict file access, TCP `bind` and `connect`, signals to other
/// processes, and connections to their abstract Unix sockets. All of that is denied, except as stated below.
///
/// Later ABIs can also restrict the sending of UDP datagrams, which QUIC needs.
pub(super) const MAX_LANDLOCK_ABI: ABI = ABI::V6;

/// The files that libc reads to resolve a host name. They are the only files that the ACME child may open.
pub const RESOLVER_FILES: [&str; 4] = ["/etc/hosts", "/etc/resolv.conf", "/etc/host.conf", "/etc/gai.conf"];

// These are the indexes of the system call arguments that the rules test.
const DESCRIPTOR_ARGUMENT: u8 = 0;
const CLONE_FLAGS_ARGUMENT: u8 = 0;
const FCNTL_COMMAND_ARGUMENT: u8 = 1;
const IOCTL_REQUEST_ARGUMENT: u8 = 1;
const LSEEK_OFFSET_ARGUMENT: u8 = 1;
const MADVISE_ADVICE_ARGUMENT: u8 = 2;
const MMAP_PROTECTION_ARGUMENT: u8 = 2;
const MMAP_FLAGS_ARGUMENT: u8 = 3;
const MPROTECT_PROTECTION_ARGUMENT: u8 = 2;
const PRCTL_OPTION_ARGUMENT: u8 = 0;
const SENDMSG_FLAGS_ARGUMENT: u8 = 2;
const SENDTO_FLAGS_ARGUMENT: u8 = 3;
const SOCKET_DOMAIN_ARGUMENT: u8 = 0;
const TGKILL_PROCESS_ARGUMENT: u8 = 0;

/// The set of rights that a child keeps in the sandbox.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rights {
    /// A keeper may exchange messages on the sockets that it was given, and start threads.
    Keeper,
    /// The ACME child may make outgoing connections, and read the [`RESOLVER_FILES`].
    AcmeChild,
    /// The router and the metrics child may serve the sockets that they were given, and do nothing else.
    SocketsOnly,
    /// A worker may serve the sockets that it was given, read files, and start threads to wait for the disk.
    Worker,
}

/// The descriptors that a worker shares with other processes. The policy restricts them further, so that a compromised
/// worker cannot break them for those processes.
#[derive(Default)]
pub struct SharedDescriptors {
    /// The sockets that later workers will get too: the UDP sockets, and the socket to the keeper. The worker may not
    /// shut them down.
    pub sockets_for_later_workers: Vec<c_int>,
    /// The listening sockets. The worker may not set options on them.
    pub listeners: Vec<c_int>,
    /// A tenant's access logs that are the master's standard output or error, which may be a terminal or the journal's
    /// socket. The worker may `write` to them, but may not read, seek or shut them down, or use the socket calls that
    /// send.
    pub standard_streams: Vec<c_int>,
}

/// Returns what Landlock lets a child do with the paths that it may read. For a worker those are its document roots and
/// symlink roots, and for the ACME child they are the [`RESOLVER_FILES`].
pub(super) fn access_to_readable_paths(rights: Rights) -> BitFlags<AccessFs> {
    match rights {
        Rights::AcmeChild => AccessFs::ReadFile.into(),
        _ => AccessFs::ReadFile | AccessFs::ReadDir,
    }
}

/// Returns the operations on TCP sockets that Landlock denies. Only the ACME child may connect, and no child may bind.
pub(super) fn denied_tcp_access(rights: Rights) -> BitFlags<AccessNet> {
    match rights {
        Rights::AcmeChild => AccessNet::BindTcp.into(),
        _ => AccessNet::from_all(MAX_LANDLOCK_ABI),
    }
}

/// Returns the system calls that a child may make. Each system call must have at most one rule in the result.
pub(super) fn allowed_syscalls(rights: Rights, shared: &SharedDescriptors) -> Vec<SyscallRule> {
    let mut rules = runtime_syscalls();
    rules.extend(send_and_receive_syscalls());
    match rights {
        Rights::Keeper => rules.extend(thread_syscalls()),
        Rights::AcmeChild => rules.extend(outgoing_connection_syscalls()),
        Rights::SocketsOnly => rules.extend(server_syscalls()),
        Rights::Worker => {
            rules.extend(server_syscalls());
            rules.extend(connection_control_syscalls(shared));
            rules.extend(file_syscalls());
            rules.extend(thread_syscalls());
        }
    }
    rules
}

/// Returns the system calls that fail with an error number. They fail even if [`allowed_syscalls`] has them.
///
/// A rule that has a condition only narrows what is allowed: its system call still kills the child unless
/// [`allowed_syscalls`] matches it too.
pub(super) fn failing_syscalls(rights: Rights, shared: &SharedDescriptors) -> [FailingSyscalls; 3] {
    [
        FailingSyscalls { errno: ENOSYS, rules: optional_syscalls() },
        FailingSyscalls { errno: EACCES, rules: vec![optional_access_by_libc(rights)] },
        FailingSyscalls { errno: EPERM, rules: misuses_of_shared_descriptors(shared) },
    ]
}

/// Returns the system calls that every child needs, for libc, std and tokio.
fn runtime_syscalls() -> Vec<SyscallRule> {
    let private_anonymous_memory = Condition::Flags(vec![
        FlagTest { argument: MMAP_PROTECTION_ARGUMENT, required: 0, forbidden: PROT_EXEC },
        FlagTest { argument: MMAP_FLAGS_ARGUMENT, required: MAP_ANONYMOUS, forbidden: MAP_SHARED | MAP_GROWSDOWN },
    ]);
    let own_pid = std::process::id() as c_int;
    vec![
        // These manage the heap. No memory can become executable, and no memory can be of a kind that `memory_limit`
        // does not count.
        always(SYS_brk),
        when(SYS_mmap, private_anonymous_memory),
        when(SYS_mprotect, Condition::without_flags(MPROTECT_PROTECTION_ARGUMENT, PROT_EXEC)),
        always(SYS_mremap),
        always(SYS_munmap),
        always(SYS_madvise),
        // These are for the event loop, the descriptor that wakes it, the signal descriptor, and writing logs.
        always(SYS_epoll_ctl),
        always(SYS_epoll_pwait),
        #[cfg(target_arch = "x86_64")]
        always(SYS_epoll_wait),
        always(SYS_read),
        always(SYS_write),
        always(SYS_close),
        // These wait for space in a log's pipe, or in the channel to the master.
        always(SYS_ppoll),
        #[cfg(target_arch = "x86_64")]
        always(SYS_poll),
        // std checks a descriptor before it closes it. `fdopendir` checks its descriptor, and sets close-on-exec on it.
        when(SYS_fcntl, Condition::one_of(FCNTL_COMMAND_ARGUMENT, &[F_GETFD, F_SETFD, F_GETFL])),
        // This names threads and memory mappings, and asks whether transparent huge pages are disabled.
        when(SYS_prctl, Condition::one_of(PRCTL_OPTION_ARGUMENT, &[PR_SET_NAME, PR_SET_VMA, PR_GET_THP_DISABLE])),
        // Locks need these.
        always(SYS_futex),
        always(SYS_sched_yield),
        // Keys and nonces need random bytes.
        always(SYS_getrandom),
        // These read the clocks on machines where the vDSO cannot.
        always(SYS_clock_gettime),
        always(SYS_gettimeofday),
        // The kernel uses this to resume a wait that SIGSTOP has interrupted.
        always(SYS_restart_syscall),
        // These are for exiting and for `abort`, which sends a signal to this process only.
        always(SYS_exit_group),
        always(SYS_getpid),
        always(SYS_gettid),
        when(SYS_tgkill, Condition::one_of(TGKILL_PROCESS_ARGUMENT, &[own_pid])),
        always(SYS_rt_sigaction),
        always(SYS_rt_sigprocmask),
        always(SYS_rt_sigreturn),
        always(SYS_sigaltstack),
    ]
}

/// Returns the system calls that send and receive on a socket that is already open.
fn send_and_receive_syscalls() -> Vec<SyscallRule> {
    vec![
        always(SYS_recvfrom),
        always(SYS_recvmsg),
        // A send with `MSG_FASTOPEN` would open a TCP connection, as `connect` does.
        when(SYS_sendto, Condition::without_flags(SENDTO_FLAGS_ARGUMENT, MSG_FASTOPEN)),
        when(SYS_sendmsg, Condition::without_flags(SENDMSG_FLAGS_ARGUMENT, MSG_FASTOPEN)),
    ]
}

/// Returns the system calls that serve clients on listening sockets and UDP sockets. They do not include `socket`,
/// `bind` or `connect`, because the master creates all such sockets.
fn server_syscalls() -> Vec<SyscallRule> {
    vec![
        always(SYS_accept4),
        always(SYS_getpeername),
        always(SYS_recvmmsg),
        // The length of the send queue shows whether a client reads slowly or has stopped reading.
        when(SYS_ioctl, Condition::one_of(IOCTL_REQUEST_ARGUMENT, &[TIOCOUTQ as c_int])),
    ]
}

/// Returns the system calls with which a worker controls the connections that it has accepted.
fn connection_control_syscalls(shared: &SharedDescriptors) -> Vec<SyscallRule> {
    vec![
        // This ends a response. Only the sending side may be shut down, because shutting down the receiving side of a
        // listener would stop that listener for every worker.
        when(
            SYS_shutdown,
            Condition::Shutdown { how: SHUT_WR, excluded_sockets: shared.sockets_for_later_workers.clone() },
        ),
        // These keep a connection's send queue as short as the speed of its link allows.
        when(SYS_getsockopt, Condition::SocketOption { level: SOL_TCP, name: TCP_INFO }),
        when(SYS_setsockopt, Condition::SocketOption { level: SOL_TCP, name: TCP_NOTSENT_LOWAT }),
    ]
}

/// Returns the system calls with which the ACME child resolves a host name and connects to it. They do not include
/// `bind`, `listen` or `accept`.
fn outgoing_connection_syscalls() -> Vec<SyscallRule> {
    vec![
        always(SYS_socket),
        always(SYS_connect),
        always(SYS_getsockname),
        always(SYS_getpeername),
        always(SYS_getsockopt),
        always(SYS_setsockopt),
        always(SYS_shutdown),
        always(SYS_writev),
        // libc's resolver needs the rest. Landlock decides which files `openat` can open.
        always(SYS_sendmmsg),
        always(SYS_openat),
        always(SYS_fstat),
        always(SYS_newfstatat),
        always(SYS_lseek),
        always(SYS_uname),
        when(SYS_ioctl, Condition::one_of(IOCTL_REQUEST_ARGUMENT, &[FIONREAD as c_int])),
    ]
}

/// Returns the system calls with which a worker reads files. Landlock decides which files `openat2` can open.
fn file_syscalls() -> Vec<SyscallRule> {
    vec![
        always(SYS_openat2),
        always(SYS_fstat),
        always(SYS_newfstatat),
        always(SYS_preadv2),
        // A worker resolves absolute symlinks itself.
        always(SYS_readlinkat),
        // These list a directory. nix rewinds a directory to offset 0 after it has read it.
        always(SYS_getdents64),
        when(SYS_lseek, Condition::one_of(LSEEK_OFFSET_ARGUMENT, &[0])),
    ]
}

/// Returns the system calls that start and end threads. They cannot create a process or a namespace.
fn thread_syscalls() -> Vec<SyscallRule> {
    let new_namespaces =
        CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWNET | CLONE_NEWPID | CLONE_NEWIPC | CLONE_NEWUTS | CLONE_NEWCGROUP;
    let is_thread =
        FlagTest { argument: CLONE_FLAGS_ARGUMENT, required: CLONE_THREAD | CLONE_VM, forbidden: new_namespaces };
    vec![
        when(SYS_clone, Condition::Flags(vec![is_thread])),
        always(SYS_exit),
        // libc and std set up a new thread with these.
        always(SYS_set_robust_list),
        always(SYS_rseq),
        always(SYS_sched_getaffinity),
    ]
}

/// Returns the system calls that libc tries, but can work without.
fn optional_syscalls() -> Vec<SyscallRule> {
    vec![
        // A filter cannot read the flags of `clone3`, which are behind a pointer. libc falls back to `clone`.
        always(SYS_clone3),
        always(SYS_sysinfo),
        always(SYS_getcpu),
        always(SYS_membarrier),
        always(SYS_statx),
        always(SYS_prlimit64),
        always(SYS_mseal),
        // Most advice fails, such as that on huge pages. The exceptions are the advice that returns memory to the
        // kernel, and `MADV_WIPEONFORK`, with which aws-lc detects a fork.
        when(SYS_madvise, Condition::none_of(MADVISE_ADVICE_ARGUMENT, &[MADV_DONTNEED, MADV_FREE, MADV_WIPEONFORK])),
    ]
}

/// Returns the rule for files or sockets that libc tries to open, but can work without.
fn optional_access_by_libc(rights: Rights) -> SyscallRule {
    match rights {
        // The resolver first tries a Unix socket to nscd, and a netlink socket.
        Rights::AcmeChild => when(SYS_socket, Condition::none_of(SOCKET_DOMAIN_ARGUMENT, &[AF_INET, AF_INET6])),
        // malloc tries to read the number of CPUs and the overcommit setting. taberna itself opens with `openat2`.
        _ => always(SYS_openat),
    }
}

/// Returns the uses of listeners and standard streams that would affect the other processes that have them.
fn misuses_of_shared_descriptors(shared: &SharedDescriptors) -> Vec<SyscallRule> {
    let mut rules = Vec::new();
    if !shared.listeners.is_empty() {
        // The connections of every worker would inherit an option that is set on a listener. The call fails instead of
        // killing the worker, because a connection can get the descriptor number of a listener that has been closed.
        rules.push(when(SYS_setsockopt, Condition::one_of(DESCRIPTOR_ARGUMENT, &shared.listeners)));
    }
    if !shared.standard_streams.is_empty() {
        let syscalls_other_than_write = [
            SYS_read,
            SYS_preadv2,
            SYS_recvfrom,
            SYS_recvmsg,
            SYS_recvmmsg,
            SYS_sendto,
            SYS_sendmsg,
            SYS_shutdown,
            SYS_lseek,
        ];
        for syscall in syscalls_other_than_write {
            rules.push(when(syscall, Condition::one_of(DESCRIPTOR_ARGUMENT, &shared.standard_streams)));
        }
    }
    rules
}
