//! Reloading the configuration.

use nix::sys::signal::Signal;
use taberna_tests::client::change_port;
use taberna_tests::load::Load;
use taberna_tests::tools::exits_with;
use taberna_tests::*;

use super::HOME;

/// Starts the server from a copy of the binary, which [`reload_and_upgrade_under_load`] may replace.
pub fn start_replaceable(mut setup: Setup) -> Server {
    setup.install_program(&std::fs::read(tools::binary()).unwrap());
    setup.start()
}

/// `TABERNA_SOAK=1` gives the long form: 100 reloads and 20 upgrades. With `TABERNA_OTHER_BUILD`, the upgrades go to
/// that binary and back in turn.
pub fn reload_and_upgrade_under_load(server: &mut Server, target: Target, page: &'static str, log: &str) {
    let rounds = if std::env::var_os("TABERNA_SOAK").is_some() { 20 } else { 3 };
    let footprint = |server: &Server| {
        server.await_drained();
        let descriptors = server.master().descriptors();
        (server.master().with_descendants().len(), descriptors.len(), server.master().kib("RssAnon"))
    };
    let load = Load::start(target, page);
    let mut footprints = Vec::new();
    for round in 0..rounds {
        for step in 0..5 {
            server.set("idle_timeout", format!("'{}s'", 100 + 5 * round + step));
            server.run_command("reload");
            load.await_progress();
        }
        if let Some(other_build) = tools::other_build() {
            let next_binary = if round % 2 == 0 { other_build } else { tools::binary() };
            server.install_program(&std::fs::read(next_binary).unwrap());
        }
        server.run_command("upgrade");
        footprints.push(footprint(server));
    }
    let totals = load.finish();
    server.stop();
    assert_eq!(server.access_log(log, totals.answered).len(), totals.answered);
    eprintln!(
        "{} requests, {} reconnections; processes, descriptors and KiB by round: {footprints:?}",
        totals.answered, totals.reconnections
    );
    assert!(totals.reconnections >= 3 * 6 * rounds);

    // Slots are reused but never closed, so descriptors settle at the most generations that drained at once.
    let first = footprints[0];
    let last = footprints[rounds - 1];
    assert!(last.0 == first.0 && last.1 <= first.1 + 12 && last.2 <= first.2 + 1024, "{footprints:?}");
}

#[test]
fn reloads_and_upgrades_under_load_fail_no_request_and_lose_no_log_line() {
    let mut server = start_replaceable(Setup::new());
    let target = server.target();
    reload_and_upgrade_under_load(&mut server, target, HOME, "access.log");
}

#[test]
fn a_slow_download_outlives_a_reload_an_upgrade_and_a_change_of_port() {
    let mut server = Setup::new().start();
    let bytes = noise(1, 16 << 20);
    server.put("large", &bytes);
    let mut connections = server.connections();
    let endpoint = connections[2].endpoint().unwrap();
    let mut downloads: Vec<_> = connections.iter_mut().map(|connection| connection.begin("/large").unwrap()).collect();
    for (step, command) in [(1, "reload"), (2, "upgrade")] {
        server.set("security.frame_options", format!("'{command}'"));
        server.run_command(command);
        change_port(&endpoint);
        downloads.iter_mut().for_each(|download| download.read(step * (3 << 20)).unwrap());
        for protocol in ALL.repeat(6) {
            assert_eq!(
                server.get(protocol, "/").header("x-frame-options"),
                command,
                "a new connection reached an old worker"
            );
        }
    }
    for download in downloads {
        assert!(download.finish().unwrap().body == bytes);
    }
    drop(connections);
    server.await_drained();
}

#[test]
fn an_idle_http_1_connection_gets_one_more_answer_and_then_a_close() {
    let mut server = Setup::new().start();
    let mut used = server.connect(H1);
    let mut silent = server.connect(H1);
    [&mut used, &mut silent].into_iter().for_each(|connection| drop(connection.get("/")));
    server.set("process.workers", 1);
    server.run_command("reload");
    assert_eq!(used.get("/").header("connection"), "close");
    silent.await_close();
}

#[test]
fn a_reload_changes_vhosts_listeners_and_the_number_of_workers() {
    let mut server = Setup::new().with("listen", "['127.0.9.3:0']").start();
    let old = server.target();
    let port = server.address.port();
    server.add_site("new.test", "");
    server.set("process.workers", 3);
    server.set("listen", "['127.0.9.3:0', '127.0.9.4:0']");
    server.run_command("reload");
    let added = Target::new(server.listener("https"), "new.test");
    assert_eq!(
        (ALL.map(|protocol| added.home_page(protocol).unwrap()), server.workers().len()),
        (["new.test"; 3].map(String::from), 3)
    );
    ALL.into_iter().for_each(|protocol| drop(old.home_page(protocol).unwrap()));

    server.set("listen", "['127.0.9.4:0']");
    server.run_command("reload");
    assert!(old.tcp().is_err());
    server.await_drained();
    std::net::UdpSocket::bind(("127.0.9.3", port)).unwrap();
}

#[test]
fn a_listener_can_move_between_the_wildcard_and_one_address_while_old_workers_drain() {
    let mut server = Setup::new().with("listen", "['0.0.0.0:0']").start();
    server.put_sparse("huge", 1 << 30);
    let port = server.address.port();
    let mut held = Vec::new();
    let target = Target::new(([127, 0, 0, 1], port).into(), "localhost");
    for host in ["127.0.0.1", "0.0.0.0", "127.0.0.1"] {
        let mut connection = target.connect(H1).unwrap();
        drop(connection.begin("/huge").unwrap());
        held.push(connection);
        server.set("listen", format!("['{host}:{port}']"));
        server.set("security.frame_options", format!("'{}'", held.len()));
        if held.len() == 3 {
            assert_contains(exits_with(1, &mut server.taberna(&["reload"])), "reload again when they have drained");
            held[..2].fill_with(|| target.connect(H1).unwrap());
            server.await_drained();
        }
        server.run_command("reload");
        for protocol in ALL {
            assert_eq!(target.connect(protocol).unwrap().get("/").header("x-frame-options"), held.len().to_string());
        }
    }
    assert_contains(
        exits_with(1, &mut Setup::new().with("listen", format!("['{}']", target.address)).taberna(&[])),
        "in use",
    );
}

#[test]
fn a_reload_that_fails_changes_nothing_and_says_why() {
    let mut server = Setup::new().start();
    let workers = server.workers();
    let load = Load::start(server.target(), HOME);
    let squatter = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let rootless =
        "[[vhost]]\nserver_names = ['b.test']\ndocument_root = 'gone'\ntls = { cert = 'site.crt', key = 'site.key' }";
    let descriptors = server.master().descriptors().len();
    for (listen, blocks, expected) in [
        ("'127.0.0.1:0'".into(), "[[vhots]]", "did you mean vhost?"),
        ("'127.0.0.1:0'".into(), "= broken", "not valid TOML"),
        (format!("'127.0.0.1:0', '127.0.9.5:0', '{}'", squatter.local_addr().unwrap()), "", "Address already in use"),
        ("'127.0.9.5:0'".into(), rootless, "cannot open document_root"),
        ("'127.0.0.1:0'".into(), &rootless.replace("site.key", "gone.key"), "cannot read key"),
    ] {
        server.set("listen", format!("[{listen}]"));
        server.blocks = blocks.into();
        assert_contains(exits_with(1, &mut server.taberna(&["reload"])), expected);
        server.await_log(expected, 1);
    }
    server.await_drained();
    assert_eq!((load.finish().reconnections, server.workers()), (0, workers));
    wait_until("what was opened to be closed", || server.master().descriptors().len() <= descriptors);
}

#[test]
fn a_half_written_certificate_keeps_the_old_one_while_the_others_renew() {
    let mut setup = Setup::new();
    let kept = setup.add_site("b.test", "");
    let mut server = setup.start();
    server.write("b.test.crt", &pki::issue(&["b.test"]).chain[..300]);
    for (command, workers) in [("reload", 2), ("reload", 1), ("upgrade", 1)] {
        let renewed = pki::issue(&["localhost", "a.test", "127.0.0.1"]);
        server.install("site", &renewed);
        server.set("process.workers", workers);
        assert_contains(exits_with(1, &mut server.taberna(&[command])), "vhost b.test: cannot read certificate");
        for protocol in ALL {
            assert_eq!(server.connect(protocol).certificate, renewed.der);
            assert_eq!(server.target_for("b.test").connect(protocol).unwrap().certificate, kept.der);
        }
    }
}

#[test]
fn old_workers_are_bounded_in_time_and_in_number() {
    let mut server = Setup::new().with("process.workers", 1).with("process.drain_timeout", "'300ms'").start();
    server.put_sparse("huge", 1 << 30);
    let mut connection = server.connect(H1);
    let stalled = connection.begin("/huge").unwrap();
    server.set("idle_timeout", "'1m'");
    server.run_command("reload");
    server.await_drained();
    assert!(stalled.finish().is_err());

    server.set("process.drain_timeout", "'1h'");
    server.run_command("reload");
    let mut held = Vec::new();
    for round in 0..17 {
        let mut connection = server.connect(H1);
        drop(connection.begin("/huge").unwrap());
        held.push(connection);
        server.set("idle_timeout", format!("'{}m'", round + 2));
        server.run_command("reload");
    }
    wait_until("the oldest to be stopped", || server.master().with_descendants().len() == 1 + 2 * (1 + 16));
}

#[test]
fn a_storm_of_signals_is_neither_fatal_nor_lost() {
    let mut server = Setup::new().start();
    let load = Load::start(server.target(), HOME);
    for round in 0..60 {
        server.set("security.frame_options", format!("'{round}'"));
        server.save();
        server.signal([Signal::SIGUSR2, Signal::SIGUSR1, Signal::SIGHUP][round % 3]);
        std::thread::sleep(std::time::Duration::from_millis(round as u64 % 11));
    }
    wait_until("the last configuration", || server.get(H1, "/").header("x-frame-options") == "59");
    server.await_log("msg=upgraded", 1);
    load.finish();
    server.signal(Signal::SIGUSR2);
    server.stop();
    assert!(!server.error_log().contains("level=ERROR msg=\"upgrade"), "{}", server.error_log());
}
