//! The crate's only `unsafe`: executing by descriptor, descriptors that cross an exec, pidfds, and a few calls into libc.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use nix::unistd::Pid;

/// Pointers to the strings that it holds, as exec wants them.
struct StringList {
    _strings: Vec<CString>,
    pointers: Vec<usize>,
}

impl StringList {
    fn new(strings: Vec<CString>) -> Self {
        Self { pointers: strings.iter().map(|string| string.as_ptr() as usize).chain([0]).collect(), _strings: strings }
    }

    fn as_ptr(&self) -> *const *const libc::c_char {
        self.pointers.as_ptr().cast()
    }
}

/// A command that runs the open file `program`, which must stay open until the spawn.
pub fn command_by_descriptor(
    program: BorrowedFd,
    arguments: &[&str],
    environment: Vec<CString>,
) -> io::Result<Command> {
    let arguments =
        StringList::new(arguments.iter().map(|&argument| CString::new(argument)).collect::<Result<_, _>>()?);
    let (program, environment) = (program.as_raw_fd(), StringList::new(environment));
    let execute = move || {
        // SAFETY: both lists end in a null pointer, and own their strings.
        unsafe { libc::fexecve(program, arguments.as_ptr(), environment.as_ptr()) };
        Err(io::Error::last_os_error())
    };
    let mut command = Command::new("taberna");
    // SAFETY: between fork and exec the closure allocates nothing and takes no lock.
    unsafe { command.pre_exec(execute) };
    Ok(command)
}

/// Takes over a descriptor that the previous master left open, and marks it close-on-exec again.
/// Call it once for each number in the handover.
pub fn adopt(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the call fails unless the descriptor is open. It was inherited, so nothing in this process owns it.
    unsafe {
        if number <= libc::STDERR_FILENO || libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) != 0 {
            return Err(io::Error::other(format!("descriptor {number} was not inherited")));
        }
        Ok(OwnedFd::from_raw_fd(number))
    }
}

/// The path that was given to exec, with its symlinks unresolved.
pub fn executed_path() -> Option<PathBuf> {
    // SAFETY: the kernel's value is null, or a string that lives as long as the process.
    unsafe {
        let name = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        (!name.is_null()).then(|| OsStr::from_bytes(CStr::from_ptr(name).to_bytes()).into())
    }
}

/// A static glibc crashes in name service modules that it loads at run time. These two are built in.
pub fn use_built_in_resolver() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, services: *const libc::c_char) -> libc::c_int;
        }
        // SAFETY: both are C strings, and only one thread resolves names.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}

/// Gives freed memory back to the kernel, after work that needed much for a moment.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointers.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has the kernel hold a new connection back until it brings data, for up to `seconds`.
pub fn defer_accept(listener: BorrowedFd, seconds: libc::c_int) -> io::Result<()> {
    let (value, length) = ((&raw const seconds).cast(), size_of_val(&seconds) as libc::socklen_t);
    // SAFETY: the kernel reads one int, which outlives the call.
    let result =
        unsafe { libc::setsockopt(listener.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, value, length) };
    Ok(nix::errno::Errno::result(result).map(drop)?)
}

/// nix's `waitpid` reaps a child that a real-time signal has killed, and then fails without saying which.
pub fn reap(pid: libc::pid_t, flags: libc::c_int) -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: the kernel writes one int.
    let reaped = unsafe { libc::waitpid(pid, &mut status, flags) };
    (reaped > 0).then(|| (Pid::from_raw(reaped), ExitStatus::from_raw(status)))
}

/// Living or not yet reaped.
pub fn is_child(pid: Pid) -> bool {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`, which the kernel overwrites.
    unsafe { libc::waitid(libc::P_PID, pid.as_raw() as libc::id_t, &mut std::mem::zeroed(), flags) == 0 }
}

pub fn open_pidfd(pid: Pid) -> io::Result<OwnedFd> {
    // SAFETY: it takes no pointers, and the descriptor is new.
    unsafe {
        let number = nix::errno::Errno::result(libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0))?;
        Ok(OwnedFd::from_raw_fd(number as RawFd))
    }
}

pub fn kill_by_pidfd(process: BorrowedFd) {
    // SAFETY: the pointer may be null.
    unsafe {
        libc::syscall(libc::SYS_pidfd_send_signal, process.as_raw_fd(), libc::SIGKILL, std::ptr::null::<u8>(), 0)
    };
}

/// Whoever started us may have left SIGCHLD ignored, and then children would vanish unreported. A log at the limit of
/// a file's size must cost lines, not the process. Children inherit both.
pub fn settle_dispositions() {
    // SAFETY: neither installs a handler.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}
