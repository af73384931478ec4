//! No input is known to cause a panic, and the binary has no way to ask for one. So a debugger makes a system call
//! claim more bytes than it was given room for, which fails a bounds check.

use taberna_tests::debugger::with_syscall_result;
use taberna_tests::*;

#[test]
#[ignore = "needs root; run tests/run"]
fn a_panic_ends_its_connection_alone_and_is_logged_and_counted() {
    let setup = Setup::new().with("process.workers", 1).with("metrics.enabled", true);
    let mut server = setup.with("metrics.listen", "['127.0.0.1:0']").start();
    server.expects_panics = true;
    let worker = server.workers()[0];
    let mut bystanders = server.connections();
    let in_the_file = ALL.map(|protocol| (protocol, libc::SYS_preadv2));
    let in_the_socket = [(H1, libc::SYS_recvfrom), (H2, libc::SYS_recvfrom)];
    for (earlier, (protocol, call)) in in_the_file.into_iter().chain(in_the_socket).enumerate() {
        let mut victim = server.connect(protocol);
        victim.get("/");
        server.put(&format!("{earlier}.txt"), "not yet cached");
        worker.await_idle();
        let outcome = with_syscall_result(worker, call, 1 << 30, || victim.send(format!("/{earlier}.txt").as_str()));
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
