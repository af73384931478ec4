//! Running out of descriptors and threads.

use std::process::Command;

use nix::sys::signal::Signal;
use taberna_tests::process::Process;
use taberna_tests::tools::{external, succeed};
use taberna_tests::*;

fn limit(process: Process, option: &str) {
    let uid = process.status("Uid").split('\t').next().unwrap().to_owned();
    // Another user's limits take a capability that a container may lack.
    succeed(external("setpriv").args([
        "--reuid",
        &uid,
        "--regid",
        &uid,
        "--clear-groups",
        "prlimit",
        "--pid",
        &process.0.to_string(),
        option,
    ]));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_worker_without_a_free_descriptor_finishes_its_downloads_and_reopens_its_log() {
    tools::require_root();
    let server = Setup::new().with("process.workers", 1).start();
    server.put_sparse("large", 50 << 20);
    let worker = server.workers()[0];
    let mut connection = server.connect(H1);
    let mut download = connection.begin("/large").unwrap();
    download.read(1000).unwrap();
    let open = worker.descriptors();
    let first_free = (0..).find(|number| open.iter().all(|open| open.0 != *number)).unwrap();
    limit(worker, &format!("--nofile={first_free}:"));
    std::fs::rename(server.path("access.log"), server.path("rotated.log")).unwrap();
    server.signal(Signal::SIGUSR1);
    server.await_log("reopened logs", 1);
    server.run_command("reload");
    assert_eq!(download.finish().unwrap().body.len(), 50 << 20);
    limit(worker, &format!("--nofile={}:", first_free + 9));
    wait_until("a line in the new log", || server.get(H2, "/").status == 200 && !server.read("access.log").is_empty());
    assert_eq!(server.workers(), [worker]);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn more_descriptors_in_flight_than_the_kernel_allows_kill_no_worker() {
    let mut setup = Setup::new().with("process.workers", 8);
    for number in 0..100 {
        setup.add_site(&format!("{number}.test"), &format!("access_log = '{number}.log'"));
    }
    let without_root = setup.without_root(&[]);
    let mut command = Command::new("setpriv");
    // The kernel counts them for each user, so this one is the test's own.
    succeed(Command::new("chown").args(["-R", "61195:61195"]).arg(setup.path("")));
    command.args(["--reuid", "61195", "--regid", "61195", "--clear-groups", "prlimit", "--nofile=512"]);
    command.arg(without_root.get_program()).current_dir(setup.path(""));
    let server = setup.launch(command);
    let workers = server.workers();
    workers.iter().for_each(|worker| worker.signal(Signal::SIGSTOP));
    for count in 1..=3 {
        std::fs::remove_file(server.path("7.log")).unwrap();
        server.signal(Signal::SIGUSR1);
        server.await_log("reopened logs", count);
    }
    workers.iter().for_each(|worker| worker.signal(Signal::SIGCONT));
    let has_new_log = |worker: &Process| worker.descriptors().iter().any(|open| open.1.ends_with("/7.log"));
    wait_until("every worker to have the new log", || workers.iter().all(has_new_log));
    assert_eq!(server.workers(), workers);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenant_at_its_process_limit_answers_503() {
    tools::require_root();
    let mut setup = Setup::new();
    setup.add_tenant("red", 61_196, "");
    setup.write("red.test/large", noise(1, 2 << 20));
    let server = setup.start();
    let worker = server.worker_of("red");
    let red = server.target_for("red.test");
    limit(worker, "--nproc=1:");
    wait_until("its helper threads to end", || worker.status("Threads") == "1");
    assert_eq!(ALL.map(|protocol| red.fetch(protocol, "/large".into()).unwrap().status), [503; 3]);
    limit(worker, "--nproc=100:");
    assert_eq!(red.fetch(H2, "/large".into()).unwrap().status, 200);
}
