//! Making a system call of the real binary fail, which takes root.

use std::sync::mpsc;

use nix::sys::ptrace;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::process::Process;
use crate::wait_until;

/// Runs `work`, during which the worker's next call of `number` seems to return `result`.
pub fn with_a_lying_kernel<T>(worker: Process, number: i64, result: i64, work: impl FnOnce() -> T) -> T {
    let (pid, (attached, is_attached)) = (Pid::from_raw(worker.0), mpsc::channel());
    let descriptors = worker.descriptors();
    let channel = descriptors.iter().find(|(number, _)| *number == 0).unwrap().1.clone();
    let tracer = std::thread::spawn(move || {
        ptrace::seize(pid, ptrace::Options::PTRACE_O_TRACESYSGOOD).and_then(|()| ptrace::interrupt(pid)).unwrap();
        waitpid(pid, None).unwrap();
        attached.send(()).unwrap();
        loop {
            ptrace::syscall(pid, None).unwrap();
            assert!(matches!(waitpid(pid, None).unwrap(), WaitStatus::PtraceSyscall(_)));
            let mut registers = ptrace::getregs(pid).unwrap();
            let has_returned = registers.rax as i64 != -i64::from(libc::ENOSYS);
            // Nothing is to go wrong between the worker and the master.
            let is_meant =
                registers.orig_rax as i64 == number && !descriptors.contains(&(registers.rdi as i32, channel.clone()));
            if is_meant && has_returned {
                registers.rax = result as u64;
                return ptrace::setregs(pid, registers).and_then(|()| ptrace::detach(pid, None)).unwrap();
            }
        }
    });
    is_attached.recv().unwrap();
    let outcome = work();
    wait_until("the system call", || tracer.is_finished());
    tracer.join().unwrap();
    outcome
}
