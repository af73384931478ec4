//! Workers that die or hang, and stopping.

use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use taberna_tests::process::Process;
use taberna_tests::*;

#[test]
fn a_killed_worker_is_replaced_within_a_second_however_often() {
    let mut server = Setup::new().with("process.workers", 1).start();
    server.expects_child_crashes = true;
    for round in 0..6 {
        let worker = server.workers()[0];
        let killed_at = Instant::now();
        worker.signal(Signal::SIGKILL);
        wait_until("the worker to die", || !worker.is_alive());
        assert_eq!(server.get([H1, H2][round % 2], "/").status, 200);
        assert!(killed_at.elapsed() < Duration::from_secs(1), "round {round} took {:?}", killed_at.elapsed());
        assert_eq!(server.get(H3, "/").status, 200);
    }
    assert_contains(server.error_log(), "was killed by SIGKILL");
}

#[test]
fn a_hung_worker_is_replaced_while_its_sibling_takes_the_connections() {
    let mut server = Setup::new().start();
    server.expects_child_crashes = true;
    let hung = server.workers()[0];
    hung.signal(Signal::SIGSTOP);
    let held: Vec<Connection> = (0..20).map(|_| server.connect(H2)).collect();
    server.await_log("because it hangs", 1);
    wait_until("a successor", || server.workers().len() == 2 && !hung.is_alive());
    assert!(held.into_iter().all(|mut connection| connection.get("/").status == 200));
}

#[test]
fn a_worker_that_gets_sigterm_alone_is_replaced_gracefully() {
    let server = Setup::new().start();
    let load = load::Load::start(server.target(), super::HOME);
    let worker = server.workers()[0];
    worker.signal(Signal::SIGTERM);
    wait_until("the worker to leave", || !worker.is_alive());
    load.finish();
}

#[test]
fn sigterm_to_the_whole_group_lets_downloads_in_flight_finish() {
    let mut server = Setup::new().with("process.pid_file", "'run/pid'").with("shutdown_timeout", "'60s'").start();
    assert_eq!(server.read("run/pid"), format!("{}\n", server.master().0));
    let bytes = noise(1, 12 << 20);
    server.put("large", &bytes);
    let (mut connections, idle) = (server.connections(), server.connections());
    let downloads: Vec<_> = connections.iter_mut().map(|connection| connection.begin("/large").unwrap()).collect();
    Process(-server.master().0).signal(Signal::SIGTERM);
    wait_until("the port to close", || server.target().tcp().is_err());
    idle.into_iter().for_each(|mut connection| connection.await_close());
    for download in downloads {
        assert!(download.finish().unwrap().body == bytes);
    }
    drop(connections);
    assert!(server.await_exit().success() && !server.path("run/pid").exists());
    assert_eq!(server.access_log("access.log", 3).len(), 3);
}

#[test]
fn a_stalled_download_holds_a_stop_up_only_until_the_timeout_or_a_second_signal() {
    for (timeout, signals) in [("'300ms'", 1), ("'1h'", 2)] {
        let mut server = Setup::new().with("shutdown_timeout", timeout).start();
        server.put_sparse("huge", 1 << 30);
        let workers = server.workers();
        let mut connection = server.connect(H1);
        let download = connection.begin("/huge").unwrap();
        for _ in 0..signals {
            server.signal(Signal::SIGINT);
            server.await_log("msg=stopping", 1);
        }
        assert!(server.await_exit().success());
        wait_until("the workers to be gone", || !workers.iter().any(|worker| worker.is_alive()));
        assert!(download.finish().is_err());
    }
}

#[test]
fn when_the_master_is_killed_its_workers_leave_and_a_restart_can_bind() {
    let mut first = Setup::new().with("listen", "['127.0.9.2:0']").start();
    let workers = first.workers();
    let _held = first.connections();
    first.signal(Signal::SIGKILL);
    first.await_exit();
    wait_until("the workers to leave", || !workers.iter().any(|worker| worker.is_alive()));
    let second = Setup::new()
        .with("listen", format!("['{}']", first.address))
        .with("process.control_socket", format!("{:?}", first.path("control")));
    assert_eq!(second.start().get(H3, "/").status, 200);
}

#[test]
fn stop_waits_for_the_exit_and_works_on_a_broken_configuration() {
    let mut server = Setup::new().start();
    let table = server.run_command("status");
    let workers = server.workers();
    assert!(table.starts_with("PID") && table.contains("master") && table.contains("2099-01-01"), "{table}");
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&server.path("control").metadata().unwrap()) & 0o777, 0o600);
    server.blocks = "this is [not toml".into();
    assert_eq!(server.run_command("stop"), "stopped\n");
    assert!(!workers.iter().any(|worker| worker.is_alive()) && server.await_exit().success());
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_the_control_socket_refuses_other_users_whatever_its_mode() {
    use std::os::unix::process::CommandExt;
    tools::require_root();
    let mut server = Setup::new().start();
    server.install_program(&std::fs::read(tools::binary()).unwrap());
    server.chmod("control", 0o666);
    assert_contains(tools::exits_with(1, server.taberna(&["stop"]).uid(61_003)), "permission denied");
    assert_eq!(server.get(H1, "/").status, 200);
}

#[test]
fn a_real_time_signal_is_a_death_like_any_other_whatever_signal_state_was_inherited() {
    let setup = Setup::new().with("process.workers", 1);
    setup.save();
    let mut command = std::process::Command::new("env");
    command
        .args(["--ignore-signal=CHLD,HUP,TERM", "--block-signal=PIPE,ALRM"])
        .arg(tools::binary())
        .current_dir(setup.path(""));
    let mut server = setup.launch(command);
    server.expects_child_crashes = true;
    for signal in ["34", "64"] {
        let worker = server.workers()[0];
        tools::succeed(std::process::Command::new("sh").args(["-c", &format!("kill -{signal} {}", worker.0)]));
        server.await_log(&format!("was killed by signal {signal}"), 1);
        assert_eq!(server.get(H2, "/").status, 200);
    }
    server.signal(Signal::SIGHUP);
    server.await_log("msg=reloaded", 1);
    server.stop();
}

#[test]
fn an_idle_server_seldom_wakes_and_still_notices_a_swap_and_logs_a_request() {
    let server = Setup::new().with("process.workers", 1).with("access_log", "'access.log'").start();
    let wakings = || {
        let threads = |process: process::Process| std::fs::read_dir(format!("/proc/{}/task", process.0)).unwrap();
        let ids = server.master().with_descendants().into_iter().flat_map(threads).flatten();
        let threads = ids.map(|id| process::Process(id.file_name().to_str().unwrap().parse().unwrap()));
        // That one hears of other tests' folders beside ours. If it looks at the root, it wakes the loop, which counts.
        let threads = threads.filter(|thread| thread.status("Name") != "taberna-roots");
        threads.filter_map(|thread| thread.status("voluntary_ctxt_switches").parse::<i64>().ok()).sum::<i64>()
    };
    wait_until("a quiet spell", || {
        let before = wakings();
        std::thread::sleep(std::time::Duration::from_secs(3));
        (0..12).contains(&(wakings() - before))
    });
    server.write("next/index.html", "next");
    std::fs::rename(server.path("www"), server.path("previous")).unwrap();
    server.link("www", "next");
    server.await_log("msg=replaced", 1);
    assert_eq!(server.get(H2, "/").text(), "next");
    wait_until("the line", || server.read("access.log").contains("HTTP/2.0"));
}
