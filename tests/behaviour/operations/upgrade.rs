//! Upgrading the binary in place.

use taberna_tests::load::Load;
use taberna_tests::tools::exits_with;
use taberna_tests::*;

use super::HOME;

/// `TABERNA_OTHER_BUILD` names a binary of another release. Without it, ours gets another build id.
fn other_build() -> Vec<u8> {
    tools::other_build().map(|path| std::fs::read(path).unwrap()).unwrap_or_else(|| {
        let mut bytes = std::fs::read(tools::binary()).unwrap();
        let note = bytes.windows(8).position(|window| window == b"\x03\0\0\0GNU\0").unwrap();
        bytes[note + 8] ^= 0xff;
        bytes
    })
}

fn upgrade_and_roll_back(mut server: Server) {
    server.put_sparse("huge", 40 << 20);
    let mut connection = server.connect(H2);
    let download = connection.begin("/huge").unwrap();
    let versions = |server: &Server, state: &str| {
        let status = server.status();
        let chosen = status["processes"].as_array().unwrap().iter().filter(|process| process["state"] == state);
        chosen.map(|process| process["version"].to_string()).collect::<std::collections::BTreeSet<_>>()
    };
    let old = versions(&server, "serving");

    server.install_program(&other_build());
    assert_contains(server.run_command("upgrade"), "upgraded to ");
    assert_eq!(server.processes(&[("role", "master")]), [server.master()]);
    assert_eq!(server.master().status("Name"), "taberna");
    assert!(
        versions(&server, "serving").is_disjoint(&old) && versions(&server, "running") == versions(&server, "serving")
    );
    assert_eq!(versions(&server, "draining"), old);

    server.install_program(&std::fs::read(tools::binary()).unwrap());
    server.run_command("upgrade");
    assert_eq!(versions(&server, "serving"), old);
    assert_eq!(download.finish().unwrap().body.len(), 40 << 20);
    assert_eq!(server.get(H3, "/").text(), HOME);
}

#[test]
fn an_upgrade_keeps_the_pid_and_status_shows_both_versions() {
    let mut setup = Setup::new();
    let command = setup.without_root(&[]);
    upgrade_and_roll_back(setup.launch(command));
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_an_upgrade_keeps_the_pid_and_status_shows_both_versions() {
    tools::require_root();
    let mut setup = Setup::new();
    setup.install_program(&std::fs::read(tools::binary()).unwrap());
    upgrade_and_roll_back(setup.start());
}

#[test]
fn a_bad_binary_or_configuration_is_refused_and_the_old_binary_goes_on() {
    let mut setup = Setup::new();
    let ours = std::fs::read(tools::binary()).unwrap();
    setup.install_program(&ours);
    let mut server = setup.start();
    server.expects_child_crashes = true;
    let workers = server.workers();
    let load = Load::start(server.target(), HOME);
    let upgrade = |server: &mut Server| {
        server.program = tools::binary();
        exits_with(1, &mut server.taberna(&["upgrade"]))
    };
    server.blocks = "[[vhots]]".into();
    assert_contains(upgrade(&mut server), "did you mean vhost?");
    server.blocks.clear();
    for (bytes, expected) in [
        (&ours[..ours.len() / 10], "it is damaged, or another program"),
        (&ours[..20], "cannot run it"),
        (&[], "not a Linux executable"),
        (b"#!/bin/sh\necho taberna can take over\n", "not a Linux executable"),
        (&std::fs::read("/bin/true").unwrap(), "exited with status 0 without answering"),
    ] {
        server.install_program(bytes);
        assert_contains(upgrade(&mut server), expected);
    }
    std::fs::remove_file(server.path("bin/taberna")).unwrap();
    assert_contains(upgrade(&mut server), "No such file");
    assert_eq!((load.finish().reconnections, server.workers()), (0, workers.clone()));

    // A respawn does not depend on the file.
    workers[0].signal(nix::sys::signal::Signal::SIGKILL);
    wait_until("a successor", || server.workers().iter().any(|worker| !workers.contains(worker)));
}

#[test]
fn a_binary_that_does_not_know_the_handovers_format_says_so() {
    let setup = Setup::new();
    let later = std::fs::File::open(setup.write("handover", "{\"format\":1000,\"descriptors\":[]}\n{}")).unwrap();
    let output = setup.taberna(&["--upgrade-probe"]).stdin(later).output().unwrap();
    assert!(!output.status.success());
    assert_contains(tools::all_text(&output), "it has format 1000");
}

#[test]
fn what_the_new_binary_could_not_open_or_bind_is_found_before_it_takes_over() {
    let mut server = Setup::new().start();
    let squatter = std::net::TcpListener::bind("127.0.9.6:0").unwrap();
    server.set("listen", format!("['127.0.0.1:0', '{}']", squatter.local_addr().unwrap()));
    server.set("process.pid_file", "'no/such/folder/pid'");
    // More faults than a pipe would hold.
    server.blocks = (0..1000)
        .map(|n| format!("[[vhost]]\nserver_names = ['{n}.test']\ndocument_root = 'www'\nkey_of_a_later_release = 1\n"))
        .collect();
    assert_contains(exits_with(1, &mut server.taberna(&["upgrade"])), "unknown key");
    server.blocks.clear();
    let refusal = exits_with(1, &mut server.taberna(&["upgrade"]));
    ["Address already in use", "cannot write pid_file", "the old binary goes on"]
        .into_iter()
        .for_each(|expected| assert_contains(&refusal, expected));
}

#[test]
fn if_the_new_binary_fails_after_taking_over_the_old_workers_serve_until_it_succeeds() {
    let mut server = Setup::new().start();
    let load = Load::start(server.target(), HOME);
    let squatter = std::os::unix::net::UnixListener::bind(server.path("http.sock")).unwrap();
    server.set("unix", "{ enabled = true, path = 'http.sock' }");
    assert_contains(exits_with(1, &mut server.taberna(&["upgrade"])), "the new binary has taken over");
    assert_contains(server.run_command("status"), "it is in use");
    load.await_progress();
    drop(squatter);
    server.await_log("msg=upgraded", 1);
    load.finish();
}
