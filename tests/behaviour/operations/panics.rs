//! No input is known to cause a panic, and the binary has no way to ask for one. So a debugger makes a system call
//! claim more bytes than it was given room for, which fails a bounds check.

use std::sync::mpsc;

use nix::sys::ptrace;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::Pid;
use taberna_tests::process::Process;
use taberna_tests::*;

/// Runs `work`, during which the worker's next call of `number` returns an impossible count.
fn with_a_lying_kernel<T>(worker: Process, number: i64, work: impl FnOnce() -> T) -> T {
    let (pid, (attached, is_attached)) = (Pid::from_raw(worker.0), mpsc::channel());
    let tracer = std::thread::spawn(move || {
        ptrace::seize(pid, ptrace::Options::PTRACE_O_TRACESYSGOOD).and_then(|()| ptrace::interrupt(pid)).unwrap();
        waitpid(pid, None).unwrap();
        attached.send(()).unwrap();
        loop {
            ptrace::syscall(pid, None).unwrap();
            assert!(matches!(waitpid(pid, None).unwrap(), WaitStatus::PtraceSyscall(_)));
            let mut registers = ptrace::getregs(pid).unwrap();
            let has_returned = registers.rax as i64 != -i64::from(libc::ENOSYS);
            if registers.orig_rax as i64 == number && has_returned {
                registers.rax = 1 << 30;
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

#[test]
#[ignore = "needs root; run tests/run"]
fn a_panic_ends_its_connection_alone_and_is_logged_and_counted() {
    let setup = Setup::new().with("process.workers", 1).with("metrics.enabled", true);
    let mut server = setup.with("metrics.listen", "['127.0.0.1:0']").start();
    server.expects_panics = true;
    let (worker, mut bystanders) = (server.workers()[0], server.connections());
    let in_the_file = ALL.map(|protocol| (protocol, libc::SYS_preadv2));
    let in_the_socket = [(H1, libc::SYS_recvfrom), (H2, libc::SYS_recvfrom)];
    for (earlier, (protocol, call)) in in_the_file.into_iter().chain(in_the_socket).enumerate() {
        let mut victim = server.connect(protocol);
        victim.get("/");
        server.put(&format!("{earlier}.txt"), "not yet cached");
        worker.await_idle();
        let outcome = with_a_lying_kernel(worker, call, || victim.send(format!("/{earlier}.txt").as_str()));
        assert!(outcome.is_err(), "{protocol:?}");
        victim.await_close();

        server.await_log("panicked", earlier + 1);
        wait_until("the count", || server.metric("taberna_panics_total") == earlier as f64 + 1.0);
        for bystander in &mut bystanders {
            assert_eq!(bystander.get(format!("/{earlier}.txt").as_str()).text(), "not yet cached");
        }
    }
    assert_eq!(server.workers(), [worker]);
}
