//! One tenant's trouble costs its neighbour no request.

use nix::sys::signal::Signal;
use taberna_tests::client::raw_h2::{self, RawH2};
use taberna_tests::load::Load;
use taberna_tests::*;

use super::two_tenants;

fn beside_blue(red_lines: &str, trouble: impl FnOnce(&Server, &Target)) {
    let mut server = two_tenants(red_lines).start();
    server.expects_child_crashes = true;
    let load = Load::start(server.target_for("blue.test"), "blue.test");
    trouble(&server, &server.target_for("red.test"));
    assert_eq!(load.finish().reconnections, 0);
}

fn with_hello(target: &Target) -> Target {
    let mut preamble = Vec::new();
    target.tls_client("").write_tls(&mut preamble).unwrap();
    Target { preamble, ..target.clone() }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_frozen_tenant_with_a_full_inbox() {
    beside_blue("", |server, red| {
        server.worker_of("red").signal(Signal::SIGSTOP);
        let red = with_hello(red);
        let waiting: Vec<_> = (0..600).map(|_| red.tcp().unwrap()).collect();
        assert_eq!(server.run_command("reload"), "reloaded\n");
        drop(waiting);
    });
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenant_in_a_crash_loop() {
    beside_blue("", |server, red| {
        for round in 1..=8 {
            server.worker_of("red").signal(Signal::SIGKILL);
            drop(with_hello(red).tcp());
            server.await_log("a child died", round);
        }
        assert_eq!(red.home_page(H3).unwrap(), "red.test");
    });
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenant_at_its_connection_cap() {
    beside_blue("max_connections = 4", |server, red| {
        server.write("red.test/large", vec![0; 16 << 20]);
        let mut busy = [H1, H2, H3, H1].map(|protocol| red.connect(protocol).unwrap());
        let _downloads: Vec<_> = busy.iter_mut().map(|connection| connection.begin("/large").unwrap()).collect();
        let _waiting: Vec<_> = (0..300).map(|_| with_hello(red).tcp().unwrap()).collect();
        assert_contains(format!("{:#}", red.connect(H3).err().unwrap()), "refused");
    });
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_tenant_out_of_memory() {
    beside_blue("memory_limit = '16MiB'\nmax_connections = -1", |server, red| {
        assert_eq!(red.home_page(H2).unwrap(), "red.test");
        // Requests that wait for their bodies, each with a large head.
        let filler = "x".repeat(7000);
        let fields = [&raw_h2::request_fields("/")[..], &[("a", &filler)]].concat();
        let requests: Vec<u8> = (0..250)
            .flat_map(|index| {
                raw_h2::frame(raw_h2::HEADERS, raw_h2::END_HEADERS, 2 * index + 1, &raw_h2::header_block(&fields))
            })
            .collect();
        let preface = [raw_h2::PREFACE, &raw_h2::frame(raw_h2::SETTINGS, 0, 0, &[]), &requests].concat();
        let mut held = Vec::new();
        wait_until("the worker to run out", || {
            held.extend(red.tls_stream("h2").ok().map(RawH2).map(|mut client| (client.send(&preface), client)));
            server.error_log().contains("for want of memory") || server.error_log().contains("SIGSEGV")
        });
        wait_until("red to come back", || red.home_page(H2).is_ok());
    });
}
