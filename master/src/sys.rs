//! All of this crate's `unsafe` code: running a program from a descriptor, taking over descriptors after an exec,
//! pidfds, and a few calls into libc.
//!
//! Where a function has a rule that the compiler cannot check, its comment states the rule.
#![allow(unsafe_code)]

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus};

use nix::errno::Errno;
use nix::unistd::Pid;

/// A null-terminated array of pointers to C strings, which is the form of exec's `argv` and `envp`.
struct CStringArray {
    /// The strings that `addresses` points to. This field keeps them alive.
    _strings: Vec<CString>,
    /// The pointers, stored as integers so that the array is `Send` and `Sync`.
    addresses: Vec<usize>,
}

impl CStringArray {
    fn new(strings: Vec<CString>) -> Self {
        const NULL: usize = 0;
        let addresses = strings.iter().map(|string| string.as_ptr() as usize).chain([NULL]).collect();
        Self { _strings: strings, addresses }
    }

    fn as_ptr(&self) -> *const *const libc::c_char {
        self.addresses.as_ptr().cast()
    }
}

/// Returns a command that runs the open file `program`. The caller must keep that file open until it spawns the
/// command.
///
/// `arguments` includes `argv[0]`, and `environment` is the whole environment. Whatever is set later with
/// `Command::arg` or `Command::env` has no effect.
pub fn command_by_descriptor(
    program: BorrowedFd,
    arguments: &[&str],
    environment: Vec<CString>,
) -> io::Result<Command> {
    let arguments = arguments.iter().map(|&argument| CString::new(argument)).collect::<Result<_, _>>()?;
    let arguments = CStringArray::new(arguments);
    let environment = CStringArray::new(environment);
    let program = program.as_raw_fd();
    let execute = move || {
        // SAFETY: both arrays end in a null pointer, and own their strings.
        unsafe { libc::fexecve(program, arguments.as_ptr(), environment.as_ptr()) };
        Err(io::Error::last_os_error())
    };
    // This name is never looked up: `execute` replaces the process, or fails, before the standard library's own exec.
    let mut command = Command::new("taberna");
    // SAFETY: between fork and exec the closure allocates nothing and takes no lock.
    unsafe { command.pre_exec(execute) };
    Ok(command)
}

/// Takes ownership of a descriptor that the previous master left open for an upgrade, and marks it close-on-exec again.
///
/// Call it only for the numbers in the upgrade handover, and only once for each.
pub fn adopt_descriptor(number: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: `fcntl` fails unless the descriptor is open. It was inherited, so nothing in this process owns it.
    unsafe {
        if number <= libc::STDERR_FILENO || libc::fcntl(number, libc::F_SETFD, libc::FD_CLOEXEC) != 0 {
            return Err(io::Error::other(format!("descriptor {number} was not inherited")));
        }
        Ok(OwnedFd::from_raw_fd(number))
    }
}

/// Returns the path that was given to exec to start this process, with its symlinks unresolved.
pub fn executed_path() -> Option<PathBuf> {
    // SAFETY: the kernel's value is null, or a string that lives as long as the process.
    unsafe {
        let path = libc::getauxval(libc::AT_EXECFN) as *const libc::c_char;
        if path.is_null() {
            return None;
        }
        Some(OsStr::from_bytes(CStr::from_ptr(path).to_bytes()).into())
    }
}

/// Makes a statically linked glibc resolve host names only with its two built-in name services, `files` and `dns`.
/// A static glibc crashes in the name service modules that it loads at run time.
///
/// No other thread may resolve names during the call.
pub fn use_built_in_resolver() {
    #[cfg(all(target_env = "gnu", target_feature = "crt-static"))]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, services: *const libc::c_char) -> libc::c_int;
        }
        // SAFETY: both arguments are C strings, and only one thread resolves names.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}

/// Gives freed heap memory back to the kernel. Call it after work that needed much memory for a short time.
pub fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: the call takes no pointers.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Sets `TCP_DEFER_ACCEPT`: the kernel reports a new connection only when its first data arrives, or after `seconds`.
pub fn defer_accept(listener: BorrowedFd, seconds: libc::c_int) -> io::Result<()> {
    let value = (&raw const seconds).cast();
    let length = size_of_val(&seconds) as libc::socklen_t;
    // SAFETY: the kernel reads one int, which outlives the call.
    let result =
        unsafe { libc::setsockopt(listener.as_raw_fd(), libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, value, length) };
    Errno::result(result)?;
    Ok(())
}

/// Calls `waitpid`, and returns the child that it has reaped, if any.
///
/// nix's `waitpid` cannot be used: it reaps a child that a real-time signal has killed, and then fails without
/// returning that child's pid.
pub fn reap(pid: libc::pid_t, flags: libc::c_int) -> Option<(Pid, ExitStatus)> {
    let mut status = 0;
    // SAFETY: the kernel writes one int.
    let reaped_pid = unsafe { libc::waitpid(pid, &mut status, flags) };
    (reaped_pid > 0).then(|| (Pid::from_raw(reaped_pid), ExitStatus::from_raw(status)))
}

/// Returns true if `pid` is a child of this process that is running, or has exited and is not reaped yet.
pub fn is_child(pid: Pid) -> bool {
    let flags = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT;
    // SAFETY: zeros are a valid `siginfo_t`, which the kernel overwrites.
    unsafe { libc::waitid(libc::P_PID, pid.as_raw() as libc::id_t, &mut std::mem::zeroed(), flags) == 0 }
}

pub fn open_pidfd(pid: Pid) -> io::Result<OwnedFd> {
    // SAFETY: the call takes no pointers, and the descriptor that it returns is new.
    unsafe {
        let number = Errno::result(libc::syscall(libc::SYS_pidfd_open, pid.as_raw(), 0))?;
        Ok(OwnedFd::from_raw_fd(number as RawFd))
    }
}

/// Sends SIGKILL to a process. It reports no failure: the expected one is that the process is already gone.
pub fn kill_by_pidfd(pidfd: BorrowedFd) {
    let no_siginfo = std::ptr::null::<u8>();
    // SAFETY: the kernel allows a null pointer for the `siginfo_t`.
    unsafe { libc::syscall(libc::SYS_pidfd_send_signal, pidfd.as_raw_fd(), libc::SIGKILL, no_siginfo, 0) };
}

/// Sets what SIGCHLD and SIGXFSZ do. Call it before starting any child, because children inherit both settings.
///
/// - SIGCHLD gets its default. The parent process may have left it ignored, and then the kernel would reap our children
///   without reporting their exits.
/// - SIGXFSZ is ignored. A log that reaches the file size limit must lose lines, and not end the process.
pub fn set_signal_dispositions() {
    // SAFETY: neither call installs a handler.
    unsafe {
        libc::signal(libc::SIGCHLD, libc::SIG_DFL);
        libc::signal(libc::SIGXFSZ, libc::SIG_IGN);
    }
}
