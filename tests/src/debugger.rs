//! Uses ptrace to make a system call inside a process of the real binary, or to change the result of one.
//!
//! The caller must be root. The register names are those of x86-64.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc;

use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;

use crate::process::Process;
use crate::{wait_for, wait_until};

const SYSCALL_INSTRUCTION: [u8; 2] = [0x0f, 0x05];
const SYSCALL_INSTRUCTION_LENGTH: u64 = SYSCALL_INSTRUCTION.len() as u64;
/// How far below the stack pointer a call's data is put, so that it overwrites nothing that is in use.
const SCRATCH_OFFSET: u64 = 4096;
/// In `orig_rax`, this means "not in a system call". The kernel then does not restart the interrupted call.
const NO_SYSCALL: u64 = u64::MAX;
/// A child's channel to the master is its standard input.
const MASTER_CHANNEL_FD: i32 = 0;

/// Runs `work`. Meanwhile, the return value of the worker's next system call `number` is replaced with `result`.
pub fn with_syscall_result<T>(worker: Process, number: i64, result: i64, work: impl FnOnce() -> T) -> T {
    let pid = Pid::from_raw(worker.0);
    let (attached_sender, attached_receiver) = mpsc::channel();
    let descriptors = worker.descriptors();
    let (_, master_channel) = descriptors.iter().find(|(fd, _)| *fd == MASTER_CHANNEL_FD).unwrap().clone();
    let tracer = std::thread::spawn(move || {
        ptrace::seize(pid, ptrace::Options::PTRACE_O_TRACESYSGOOD).unwrap();
        ptrace::interrupt(pid).unwrap();
        waitpid(pid, None).unwrap();
        attached_sender.send(()).unwrap();
        loop {
            ptrace::syscall(pid, None).unwrap();
            assert!(matches!(waitpid(pid, None).unwrap(), WaitStatus::PtraceSyscall(_)));
            let mut registers = ptrace::getregs(pid).unwrap();
            // The worker stops both on entry to a call and on return. On entry, `rax` holds -ENOSYS.
            let has_returned = registers.rax as i64 != -i64::from(libc::ENOSYS);
            // Calls on the channel to the master are left alone, so that the channel keeps working.
            let is_on_master_channel = descriptors.contains(&(registers.rdi as i32, master_channel.clone()));
            if registers.orig_rax as i64 == number && !is_on_master_channel && has_returned {
                registers.rax = result as u64;
                ptrace::setregs(pid, registers).unwrap();
                ptrace::detach(pid, None).unwrap();
                return;
            }
        }
    });
    attached_receiver.recv().unwrap();
    let outcome = work();
    wait_until("the system call", || tracer.is_finished());
    tracer.join().unwrap();
    outcome
}

/// Makes the system call `number` inside a child, and then lets the child continue.
///
/// `data` is copied into the child's memory, and `arguments` receives its address there. The result is the call's
/// return value, or the signal that killed the child.
pub fn call(worker: Process, number: i64, data: &[u8], arguments: impl Fn(u64) -> [u64; 5]) -> Result<i64, Signal> {
    call_into(worker, number, &mut data.to_vec(), arguments)
}

/// Works like [`call`], and afterwards copies the child's memory back into `data`.
pub fn call_into(
    worker: Process,
    number: i64,
    data: &mut [u8],
    arguments: impl Fn(u64) -> [u64; 5],
) -> Result<i64, Signal> {
    let pid = Pid::from_raw(worker.0);
    let memory = File::options().read(true).write(true).open(format!("/proc/{pid}/mem")).unwrap();
    ptrace::seize(pid, ptrace::Options::empty()).unwrap();
    let mut registers = wait_for("the worker to be in a system call", || {
        ptrace::interrupt(pid).unwrap();
        waitpid(pid, None).unwrap();
        let registers = ptrace::getregs(pid).unwrap();
        let mut previous_instruction = [0; SYSCALL_INSTRUCTION.len()];
        memory.read_exact_at(&mut previous_instruction, registers.rip - SYSCALL_INSTRUCTION_LENGTH).unwrap();
        if previous_instruction == SYSCALL_INSTRUCTION {
            return Some(registers);
        }
        ptrace::cont(pid, None).unwrap();
        None
    });
    let saved_registers = registers;
    let scratch = registers.rsp - SCRATCH_OFFSET;
    memory.write_all_at(data, scratch).unwrap();
    [registers.rdi, registers.rsi, registers.rdx, registers.r10, registers.r8] = arguments(scratch);
    // The child executes its own `syscall` instruction once more, with the new number and arguments.
    registers.rip -= SYSCALL_INSTRUCTION_LENGTH;
    registers.rax = number as u64;
    registers.orig_rax = NO_SYSCALL;
    ptrace::setregs(pid, registers).unwrap();
    ptrace::step(pid, None).unwrap();
    match waitpid(pid, None).unwrap() {
        WaitStatus::Signaled(_, signal, _) => Err(signal),
        _ => {
            let result = ptrace::getregs(pid).map(|after| after.rax as i64).map_err(|_| Signal::SIGKILL);
            // The read fails if the call has killed the child. `result` reports that.
            _ = memory.read_exact_at(data, scratch);
            if ptrace::setregs(pid, saved_registers).and_then(|()| ptrace::detach(pid, None)).is_err() {
                waitpid(pid, None).unwrap();
            }

            result
        }
    }
}
