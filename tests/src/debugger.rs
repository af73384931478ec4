//! Making system calls inside the real binary, or making them fail, which takes root.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::process::Process;
use crate::{wait_for, wait_until};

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

const SYSCALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];

/// Makes a system call from inside a child. `arguments` gets the address at which `data` lies. The child then goes on.
pub fn call(worker: Process, number: i64, data: &[u8], arguments: impl Fn(u64) -> [u64; 5]) -> Result<i64, Signal> {
    call_into(worker, number, &mut data.to_vec(), arguments)
}

/// As [`call`], and `data` gets what the call has left there.
pub fn call_into(
    worker: Process,
    number: i64,
    data: &mut [u8],
    arguments: impl Fn(u64) -> [u64; 5],
) -> Result<i64, Signal> {
    let pid = nix::unistd::Pid::from_raw(worker.0);
    let memory = File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).unwrap();
    ptrace::seize(pid, ptrace::Options::empty()).unwrap();
    let mut registers = wait_for("the worker to be in a system call", || {
        ptrace::interrupt(pid).and_then(|()| waitpid(pid, None)).unwrap();
        let (registers, mut before) = (ptrace::getregs(pid).unwrap(), [0; 2]);
        memory.read_exact_at(&mut before, registers.rip - 2).unwrap();
        (before == SYSCALL_INSTRUCTION).then_some(registers).or_else(|| ptrace::cont(pid, None).map(|()| None).unwrap())
    });
    let before = registers;
    let scratch = registers.rsp - 4096;
    memory.write_all_at(data, scratch).unwrap();
    [registers.rdi, registers.rsi, registers.rdx, registers.r10, registers.r8] = arguments(scratch);
    (registers.rip, registers.rax, registers.orig_rax) = (registers.rip - 2, number as u64, u64::MAX);
    ptrace::setregs(pid, registers).and_then(|()| ptrace::step(pid, None)).unwrap();
    match waitpid(pid, None).unwrap() {
        WaitStatus::Signaled(_, signal, _) => Err(signal),
        _ => {
            let result = ptrace::getregs(pid).map(|after| after.rax as i64).map_err(|_| Signal::SIGKILL);
            // The call may have been the end of it.
            _ = memory.read_exact_at(data, scratch);
            if ptrace::setregs(pid, before).and_then(|()| ptrace::detach(pid, None)).is_err() {
                waitpid(pid, None).unwrap();
            }

            result
        }
    }
}
