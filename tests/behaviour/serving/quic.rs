//! QUIC with slow readers, bad links and full servers.

use std::time::Duration;

use taberna_tests::client::block_on;
use taberna_tests::client::race::{self, Entry};
use taberna_tests::client::raw_h2::request_fields;
use taberna_tests::client::raw_h3::{self, RawH3};
use taberna_tests::link::{FAR, Link, NEAR, Shape};
use taberna_tests::tools::{external, succeed};
use taberna_tests::*;

#[test]
#[ignore = "needs curl with HTTP/3; run tests/run"]
fn a_slow_reader_gets_the_end_of_its_download_through_a_reload() {
    let mut server = Setup::new().start();
    let bytes = noise(1, 900_000);
    server.put("file", &bytes);
    let mut curl = external("curl-h3");
    curl.args(["-sS", "--http3-only", "--limit-rate", "60k", "--cacert"]).arg(server.path("ca.pem"));
    // Otherwise curl tries ::1 first, and now and then takes its refusal for the server's.
    curl.args(["--connect-to", &format!("::{}", server.address)]);
    curl.arg("-o").arg(server.path("saved")).arg(server.url("/file"));
    let download = std::thread::spawn(move || succeed(&mut curl));
    wait_until("the download to begin", || server.path("saved").exists());
    server.set("idle_timeout", "'2m1s'");
    server.run_command("reload");
    download.join().unwrap();
    assert!(std::fs::read(server.path("saved")).unwrap() == bytes);
    server.await_drained();
}

#[test]
fn a_reader_without_connection_credit_pauses_through_a_reload_and_finishes() {
    const CREDIT: u32 = 100_000;
    let mut server = Setup::new().start();
    let bytes = noise(1, 3_000_000);
    server.put("file", &bytes);
    let mut transport = quinn::TransportConfig::default();
    transport.receive_window(CREDIT.into());
    let client = RawH3::connect_with(&server.target(), transport);
    let (mut send, mut receive) = block_on(client.connection.open_bi()).unwrap();
    block_on(send.write_all(&raw_h3::headers(&request_fields("/file")))).unwrap();
    send.finish().unwrap();
    wait_until("the credit to be used up", || client.connection.stats().frame_rx.data_blocked > 0);

    server.set("idle_timeout", "'2m1s'");
    server.run_command("reload");
    // The pause is the input: both GOAWAYs fall due in it.
    std::thread::sleep(Duration::from_secs(7));
    assert!(block_on(receive.read_to_end(usize::MAX)).unwrap().ends_with(&bytes));

    let mut control = block_on(client.connection.accept_uni()).unwrap();
    let mut frames = Vec::new();
    let goaways =
        [raw_h3::frame(7, &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xfc]), raw_h3::frame(7, &[4])].concat();
    while !frames.ends_with(&goaways) {
        frames.extend(block_on(control.read_chunk(usize::MAX, true)).unwrap().unwrap().bytes);
    }
}

#[test]
fn a_reload_closes_firefoxs_idle_connection_before_any_other() {
    let mut server = Setup::new().with("process.workers", 1).start();
    server.put("file", noise(1, 3_000_000));
    let download_as = |agent, path| {
        let client = RawH3::connect(&server.target());
        let (mut send, mut receive) = block_on(client.connection.open_bi()).unwrap();
        block_on(send.write_all(&raw_h3::headers(&[request_fields(path), vec![("user-agent", agent)]].concat())))
            .unwrap();
        send.finish().unwrap();
        block_on(receive.read_to_end(usize::MAX)).unwrap();
        client
    };
    let other = download_as("curl/8.14.1", "/");
    let firefox = download_as("Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0", "/file");
    server.set("idle_timeout", "'2m1s'");
    server.run_command("reload");
    assert_eq!(block_on(firefox.await_close()), raw_h3::StreamOutcome::Closed(h3::error::Code::H3_NO_ERROR));
    assert!(other.connection.close_reason().is_none());
}

#[test]
fn early_data_is_refused_once_the_settings_that_it_relies_on_have_changed() {
    let mut server = Setup::new().with("max_header_bytes", "'256KiB'").start();
    let target = server.target().resuming();
    for (key, value, is_accepted) in [("idle_timeout", "'2m1s'", true), ("max_header_bytes", "'64KiB'", false)] {
        // The ticket comes before the response.
        target.fetch(H3, "/".into()).unwrap();
        server.set(key, value);
        server.run_command("reload");
        let was_accepted = block_on(async {
            let (_connection, accepted) = target.start_quic().unwrap().1.into_0rtt().unwrap();
            accepted.await
        });
        assert_eq!(was_accepted, is_accepted, "{key}");
    }
}

#[test]
fn a_cap_full_of_idle_connections_costs_no_retry_and_still_holds() {
    let setup = Setup::new().with("process.workers", 1).with("max_connections", 4).with("metrics.enabled", true);
    let server = setup.with("metrics.listen", "['127.0.0.1:0']").start();
    let mut idle: Vec<Connection> = (0..4).map(|_| server.connect(H2)).collect();
    idle.iter_mut().for_each(|connection| drop(connection.get("/")));
    std::thread::sleep(Duration::from_millis(600));

    // An address that is never proven takes nobody's place.
    let forger = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    for datagram in client::first_flights(&server.target(), 3).concat() {
        forger.send_to(&datagram, server.address).unwrap();
    }
    let mut newcomer = server.connect(H3);
    assert_eq!(newcomer.get("/").status, 200);
    wait_until("the handshake's count", || server.metric("taberna_connections_evicted_total") > 0.0);
    assert_eq!(server.metric("taberna_quic_retries_total"), 0.0);
    assert_eq!(idle.iter_mut().filter_map(|connection| connection.send("/").ok()).count(), 3);
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_handshake_may_take_longer_than_the_limit_for_a_head_but_not_for_ever() {
    link::isolate();
    let setup = Setup::new().with("listen", format!("['{NEAR}:443']")).with("read_header_timeout", "'1s'");
    let server = setup.with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']").start();
    let target = Target::new((FAR, 443).into(), "localhost");
    let _link = Link::new(Shape::new(10.0, 1500, 0.0), 0);
    assert!(
        race::run(&target, H3, &[Entry::new("/", "").awaited_after(0)], 0, WAIT_TIMEOUT).unwrap()[0].finished.is_some()
    );

    let silent = std::net::UdpSocket::bind((NEAR, 0)).unwrap();
    for datagram in client::first_flights(&target, 1).concat() {
        silent.send_to(&datagram, server.address).unwrap();
    }
    wait_until("it to be given up", || {
        server.metric(r#"taberna_handshakes_total{transport="quic",result="failed"}"#) > 0.0
    });
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_either_congestion_control_gets_a_file_over_a_lossy_link() {
    link::isolate();
    let _link = Link::new(Shape::new(50.0, 20, 0.03), 0);
    for (port, control) in [(443, "'bbr'"), (444, "'cubic'")] {
        let server =
            Setup::new().with("listen", format!("['{NEAR}:{port}']")).with("tls.congestion_control", control).start();
        let bytes = noise(1, 1_500_000);
        server.put("file", &bytes);
        assert!(Target::new((FAR, port).into(), "localhost").fetch(H3, "/file".into()).unwrap().body == bytes);
    }
}

#[cfg(target_arch = "x86_64")]
#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_one_failed_send_does_not_end_segmentation_offload() {
    link::isolate();
    let server = Setup::new().with("process.workers", 1).start();
    server.put("file", noise(1, 4_000_000));
    let sends = || {
        let counters = std::fs::read_to_string("/proc/thread-self/net/snmp").unwrap();
        let udp = counters.lines().filter(|line| line.starts_with("Udp:")).nth(1).unwrap();
        udp.split(' ').nth(4).unwrap().parse::<u64>().unwrap()
    };
    let mut connection = server.connect(H3);
    let mut download = connection.begin("/file").unwrap();
    let failure = -i64::from(libc::EIO);
    debugger::with_syscall_result(server.workers()[0], libc::SYS_sendmsg, failure, || {
        download.read(3_000_000).unwrap()
    });
    download.finish().unwrap();
    let before = sends();
    connection.get("/file");
    // One for each datagram would make over 2,700.
    assert!(sends() - before < 1500, "{}", sends() - before);
}
