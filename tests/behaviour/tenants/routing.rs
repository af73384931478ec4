//! The router.

use std::io::{Read, Write};
use std::net::UdpSocket;

use nix::sys::signal::Signal;
use taberna_tests::client::h1;
use taberna_tests::*;

use super::two_tenants;

#[test]
#[ignore = "needs root; run tests/run"]
fn each_name_reaches_its_own_pool_on_all_protocols() {
    let server = two_tenants("").with("tls.address_validation", "'always'").start();
    for protocol in ALL.repeat(4) {
        for (name, page) in [
            ("blue.test", "blue.test"),
            ("RED.test", "red.test"),
            ("localhost", "<h1>home</h1>"),
            ("127.0.0.1", "<h1>home</h1>"),
        ] {
            assert_eq!(server.target_for(name).home_page(protocol).unwrap(), page);
        }
        let error = format!("{:#}", server.target_for("unknown.test").connect(protocol).err().unwrap());
        assert_contains(error, if protocol == H3 { "error 112" } else { "UnrecognisedName" });
    }
    assert!(
        server
            .access_log("blue.log", 12)
            .iter()
            .all(|line| line["host"] == "blue.test" && line["remote"].as_str().unwrap().starts_with("127.0.0.1:"))
    );
    assert_eq!(server.worker_of("red").status("Uid"), "61102\t61102\t61102\t61102");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_hello_sent_a_byte_at_a_time_behind_a_proxy_header_is_routed() {
    let server = two_tenants("")
        .with("read_header_timeout", "'30s'")
        .with("proxy_protocol", true)
        .with("trusted_proxies", "['127.0.0.1']")
        .start();
    let target = server.target_for("red.test");
    let mut tls = target.tls_client("");
    let mut socket = target.tcp().unwrap();
    let mut bytes = b"PROXY TCP4 198.51.100.1 192.0.2.1 1111 443\r\n".to_vec();
    tls.write_tls(&mut bytes).unwrap();
    for byte in bytes {
        socket.write_all(&[byte]).unwrap();
        std::thread::sleep(std::time::Duration::from_micros(200));
    }
    let mut client = h1::Client::new(rustls::StreamOwned::new(tls, socket));
    client.write("GET / HTTP/1.1\r\nHost: red.test\r\n\r\n").unwrap();
    assert_eq!(client.response().unwrap().text(), "red.test");
    assert_eq!(server.access_log("red.log", 1)[0]["remote"], "198.51.100.1:1111");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn a_killed_router_is_replaced_and_established_connections_live_on() {
    let mut server = two_tenants("").start();
    server.expects_child_crashes = true;
    let target = server.target_for("blue.test");
    let mut established = ALL.map(|protocol| target.connect(protocol).unwrap());
    let router = server.processes(&[("role", "router")])[0];
    router.signal(Signal::SIGSTOP);
    assert!(established.iter_mut().all(|connection| connection.get("/").status == 200));
    router.signal(Signal::SIGKILL);
    for (protocol, connection) in ALL.into_iter().zip(&mut established) {
        assert_eq!([target.home_page(protocol).unwrap(), connection.get("/").text()], ["blue.test"; 2]);
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn malformed_oversized_and_stalled_hellos_cost_bounded_memory_and_time() {
    let server = two_tenants("").with("read_header_timeout", "'2s'").start();
    let router = server.processes(&[("role", "router")])[0];
    let target = server.target_for("blue.test");
    let descriptors = router.descriptors().len();
    let memory = router.kib("RssAnon");
    let record = |length: u32, filler: usize| {
        [&[22, 3, 1, 0x40, 0, 1][..], &length.to_be_bytes()[1..], &vec![0; filler]].concat()
    };
    let hellos =
        [Vec::new(), noise(1, 500), record(16_000, 15_000), record(0xff_ffff, 40_000), [22, 3, 1, 0, 1, 1].repeat(2)];
    let sockets: Vec<_> = hellos
        .iter()
        .cycle()
        .take(600)
        .filter_map(|hello| Target { preamble: hello.clone(), ..target.clone() }.tcp().ok())
        .collect();

    let udp = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (number, first_half) in client::first_flights(&target, 3000).iter().map(|flight| &flight[0]).enumerate() {
        udp.send_to(first_half, server.address).unwrap();
        udp.send_to(&[&first_half[..30], &noise(number as u64, 1200)].concat(), server.address).unwrap();
        if number % 500 == 0 {
            assert_eq!(ALL.map(|protocol| target.home_page(protocol).unwrap()), ["blue.test"; 3]);
        }
    }
    assert!(router.kib("RssAnon") - memory < 16 * 1024, "grew by {} KiB", router.kib("RssAnon") - memory);
    for mut socket in sockets {
        assert!(
            socket
                .read(&mut [0])
                .map_or_else(|error| error.kind() == std::io::ErrorKind::ConnectionReset, |count| count == 0)
        );
    }
    wait_until("the router to let go", || router.descriptors().len() <= descriptors);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn the_plain_listeners_serve_no_tenants_files() {
    let setup = two_tenants("")
        .with("redirect.enabled", true)
        .with("redirect.listen", "['127.0.0.1:0']")
        .with("unix.enabled", true);
    let mut server = setup.with("unix.path", "'http.sock'").start();
    server.write("red.test/.well-known/acme-challenge/token", "proof");
    for only_tenants in [false, true] {
        let challenge =
            Target::new(server.listener("redirect"), "red.test").plain().get("/.well-known/acme-challenge/token");
        assert_eq!(challenge.status, 301, "{only_tenants}");
        let unix = std::os::unix::net::UnixStream::connect(server.path("http.sock")).unwrap();
        assert_eq!(Connection::plain(unix, "red.test").get("/").status, 421);
        server.vhost = None;
        server.run_command("reload");
    }
    assert_eq!(server.target_for("red.test").home_page(H3).unwrap(), "red.test");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn the_router_too_tells_plain_http_to_use_https() {
    assert_contains(two_tenants("").start().target().plain().get("/").text(), "with https://");
}
