//! What a child may do. Any other system call kills it.

use landlock::{ABI, AccessFs, BitFlags, make_bitflags};
use libc::*;

/// Everything this ABI can restrict is denied: all file access but [`ON_ROOTS`], TCP bind and connect, and signals
/// and abstract sockets that leave the process. Later ABIs can restrict UDP sends, which QUIC needs.
pub(super) const LANDLOCK_ABI: ABI = ABI::V6;
pub(super) const ON_ROOTS: BitFlags<AccessFs> = make_bitflags!(AccessFs::{ReadFile | ReadDir});

pub const RESOLVER_FILES: [&str; 4] = ["/etc/hosts", "/etc/resolv.conf", "/etc/host.conf", "/etc/gai.conf"];

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rights {
    /// A keeper: messages on the sockets that it was given, and threads.
    Keys,
    /// The ACME child: connections out, and [`RESOLVER_FILES`].
    Authority,
    /// The router and the metrics endpoint: the sockets they were given, and nothing else.
    Sockets,
    /// A worker: files too, and threads to wait for them.
    SocketsAndFiles,
}

/// Which uses of a call are meant.
pub(super) enum Only {
    Always,
    /// The argument at this index has one of these values.
    OneOf(u8, Vec<c_int>),
    NoneOf(u8, Vec<c_int>),
    Bits(Vec<BitTest>),
    /// A socket option, by its level and name.
    Option(c_int, c_int),
    /// The first argument is none of these descriptors, and the second has this value.
    OnOthers {
        descriptors: Vec<c_int>,
        second: c_int,
    },
}

pub(super) struct BitTest {
    pub argument: u8,
    pub set: c_int,
    pub clear: c_int,
}

/// The descriptors that a worker shares with other processes.
#[derive(Default)]
pub struct Shared {
    /// The sockets that its successors get too: UDP slots, and the one to the keeper.
    pub inherited: Vec<c_int>,
    pub listeners: Vec<c_int>,
    /// The master's standard streams, which may be a terminal or the journal's socket. They are for `write` alone.
    pub streams: Vec<c_int>,
}

/// Calls that fail with an error number, even where [`allowed`] has them.
pub(super) fn refused_softly(rights: Rights, shared: &Shared) -> Vec<(c_int, Vec<(c_long, Only)>)> {
    let always = |calls: &[c_long]| calls.iter().map(|&call| (call, Only::Always)).collect::<Vec<_>>();
    // What libc tries and can do without. The flags of `clone3` are out of a filter's sight; libc falls back to `clone`.
    let mut optional =
        always(&[SYS_clone3, SYS_sysinfo, SYS_getcpu, SYS_membarrier, SYS_statx, SYS_prlimit64, SYS_mseal]);
    // Advice, such as for huge pages. We take only that which returns memory, and aws-lc's fork detection.
    optional.push((SYS_madvise, Only::NoneOf(2, vec![MADV_DONTNEED, MADV_FREE, MADV_WIPEONFORK])));
    // Every worker's connections would inherit the option. Once a listener is closed, a connection may get its number.
    let mut on_shared = vec![(SYS_setsockopt, Only::OneOf(0, shared.listeners.clone()))];
    let beyond_writing = [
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
    on_shared.extend(beyond_writing.map(|call| (call, Only::OneOf(0, shared.streams.clone()))));
    on_shared.retain(|(_, only)| !matches!(only, Only::OneOf(_, descriptors) if descriptors.is_empty()));
    let denied = match rights {
        // The resolver first tries nscd and netlink.
        Rights::Authority => (SYS_socket, Only::NoneOf(0, vec![AF_INET, AF_INET6])),
        // malloc looks up CPU counts and overcommit settings. Our own opens use `openat2`.
        _ => (SYS_openat, Only::Always),
    };
    vec![(ENOSYS, optional), (EACCES, vec![denied]), (EPERM, on_shared)]
}

pub(super) fn allowed(rights: Rights, shared: &Shared) -> Vec<(c_long, Only)> {
    let parts = match rights {
        Rights::Keys => vec![runtime(), messages(), threads()],
        Rights::Authority => vec![runtime(), messages(), going_out()],
        Rights::Sockets => vec![runtime(), messages(), network()],
        Rights::SocketsAndFiles => vec![runtime(), messages(), network(), connections(shared), files(), threads()],
    };
    parts.into_iter().flatten().collect()
}

fn runtime() -> Vec<(c_long, Only)> {
    vec![
        // The heap. Nothing becomes executable, and nothing is of a kind that escapes `memory_limit`.
        (SYS_brk, Only::Always),
        (
            SYS_mmap,
            Only::Bits(vec![
                without(2, PROT_EXEC),
                BitTest { argument: 3, set: MAP_ANONYMOUS, clear: MAP_SHARED | MAP_GROWSDOWN },
            ]),
        ),
        (SYS_mprotect, Only::Bits(vec![without(2, PROT_EXEC)])),
        (SYS_mremap, Only::Always),
        (SYS_munmap, Only::Always),
        (SYS_madvise, Only::Always),
        // The event loop, its wake-up descriptor, the signal descriptor, and log writes.
        (SYS_epoll_ctl, Only::Always),
        (SYS_epoll_pwait, Only::Always),
        #[cfg(target_arch = "x86_64")]
        (SYS_epoll_wait, Only::Always),
        (SYS_read, Only::Always),
        (SYS_write, Only::Always),
        (SYS_close, Only::Always),
        // Waiting for room in a log pipe or the master's channel.
        (SYS_ppoll, Only::Always),
        #[cfg(target_arch = "x86_64")]
        (SYS_poll, Only::Always),
        // std checks descriptors before closing them, and `fdopendir` checks and marks its own.
        (SYS_fcntl, Only::OneOf(1, vec![F_GETFD, F_SETFD, F_GETFL])),
        // Naming threads and mappings, and asking whether there are huge pages.
        (SYS_prctl, Only::OneOf(0, vec![PR_SET_NAME, PR_SET_VMA, PR_GET_THP_DISABLE])),
        // Locks.
        (SYS_futex, Only::Always),
        (SYS_sched_yield, Only::Always),
        // Keys and nonces; clocks where the vDSO does not serve them.
        (SYS_getrandom, Only::Always),
        (SYS_clock_gettime, Only::Always),
        (SYS_gettimeofday, Only::Always),
        // Resuming a wait after SIGSTOP.
        (SYS_restart_syscall, Only::Always),
        // Exiting, and `abort`, which signals this process only.
        (SYS_exit_group, Only::Always),
        (SYS_getpid, Only::Always),
        (SYS_gettid, Only::Always),
        (SYS_tgkill, Only::OneOf(0, vec![std::process::id() as c_int])),
        (SYS_rt_sigaction, Only::Always),
        (SYS_rt_sigprocmask, Only::Always),
        (SYS_rt_sigreturn, Only::Always),
        (SYS_sigaltstack, Only::Always),
    ]
}

fn messages() -> Vec<(c_long, Only)> {
    vec![
        (SYS_recvfrom, Only::Always),
        (SYS_recvmsg, Only::Always),
        // A send with MSG_FASTOPEN is a connect.
        (SYS_sendto, Only::Bits(vec![without(3, MSG_FASTOPEN)])),
        (SYS_sendmsg, Only::Bits(vec![without(2, MSG_FASTOPEN)])),
    ]
}

/// No `socket`, `bind` or `connect`: the master made every socket.
fn network() -> Vec<(c_long, Only)> {
    vec![
        (SYS_accept4, Only::Always),
        (SYS_getpeername, Only::Always),
        (SYS_recvmmsg, Only::Always),
        // Telling a slow reader from a stalled one.
        (SYS_ioctl, Only::OneOf(1, vec![TIOCOUTQ as c_int])),
    ]
}

fn connections(shared: &Shared) -> Vec<(c_long, Only)> {
    vec![
        // Ending a response. Shutting down reads would stop a listener for every worker.
        (SYS_shutdown, Only::OnOthers { descriptors: shared.inherited.clone(), second: SHUT_WR }),
        // Keeping a connection's send queue as short as its link allows.
        (SYS_getsockopt, Only::Option(SOL_TCP, TCP_INFO)),
        (SYS_setsockopt, Only::Option(SOL_TCP, TCP_NOTSENT_LOWAT)),
    ]
}

/// No `bind`, `listen` or `accept`. Landlock decides what `openat` may open.
fn going_out() -> Vec<(c_long, Only)> {
    let always = [
        SYS_socket,
        SYS_connect,
        SYS_getsockname,
        SYS_getpeername,
        SYS_getsockopt,
        SYS_setsockopt,
        SYS_shutdown,
        SYS_writev,
        SYS_sendmmsg,
        SYS_openat,
        SYS_fstat,
        SYS_newfstatat,
        SYS_lseek,
        SYS_uname,
    ];
    let mut calls: Vec<_> = always.into_iter().map(|call| (call, Only::Always)).collect();
    calls.push((SYS_ioctl, Only::OneOf(1, vec![FIONREAD as c_int])));
    calls
}

/// Landlock decides what `openat2` may open.
fn files() -> Vec<(c_long, Only)> {
    vec![
        (SYS_openat2, Only::Always),
        (SYS_fstat, Only::Always),
        (SYS_newfstatat, Only::Always),
        (SYS_preadv2, Only::Always),
        // Resolving absolute symlinks, and listing directories; nix rewinds a directory after reading it.
        (SYS_readlinkat, Only::Always),
        (SYS_getdents64, Only::Always),
        (SYS_lseek, Only::OneOf(1, vec![0])),
    ]
}

/// Threads, never processes or namespaces.
fn threads() -> Vec<(c_long, Only)> {
    let namespaces =
        CLONE_NEWUSER | CLONE_NEWNS | CLONE_NEWNET | CLONE_NEWPID | CLONE_NEWIPC | CLONE_NEWUTS | CLONE_NEWCGROUP;
    vec![
        (SYS_clone, Only::Bits(vec![BitTest { argument: 0, set: CLONE_THREAD | CLONE_VM, clear: namespaces }])),
        (SYS_exit, Only::Always),
        // libc and std set a thread up with these.
        (SYS_set_robust_list, Only::Always),
        (SYS_rseq, Only::Always),
        (SYS_sched_getaffinity, Only::Always),
    ]
}

fn without(argument: u8, flags: c_int) -> BitTest {
    BitTest { argument, set: 0, clear: flags }
}
