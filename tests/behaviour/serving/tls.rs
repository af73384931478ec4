//! The handshake, resumption and early data.

use std::sync::Arc;

use nix::sys::signal::Signal;
use rustls::NamedGroup;
use taberna_tests::client::raw_h2::request_fields;
use taberna_tests::client::raw_h3::{self, RawH3};
use taberna_tests::client::{block_on, h1};
use taberna_tests::*;

#[test]
fn the_key_exchange_is_post_quantum_and_no_alpn_means_http_1() {
    let server = Setup::new().start();
    let stream = server.target().tls_stream("").unwrap();
    assert_eq!(stream.conn.negotiated_key_exchange_group().unwrap().name(), NamedGroup::X25519MLKEM768);
    let mut client = h1::Client::new(stream);
    client.write("GET / HTTP/1.0\r\n\r\n").unwrap();
    assert_eq!(client.response().unwrap().text(), "<h1>home</h1>");
    assert!(client.is_closed());

    drop(server.target().tls_stream("h2").unwrap());
    server.get(H1, "/");
    assert!(!server.error_log().contains("level=WARN msg=\"tls") && !server.error_log().contains("level=ERROR"));
}

#[test]
fn tcp_sessions_resume_across_workers_reloads_and_upgrades() {
    let mut server = Setup::new().with("process.workers", 4).start();
    let target = server.target().resuming();
    let resumes = || {
        let mut connection = target.connect(H1).unwrap();
        connection.get("/");
        connection.resumed
    };
    assert!(!resumes());
    for command in ["status", "reload", "upgrade"] {
        server.set("idle_timeout", format!("'{}m'", command.len()));
        server.run_command(command);
        assert!((0..8).all(|_| resumes()), "after {command}");
    }
}

/// Sends a request in 0-RTT if there is a ticket. Says whether that was accepted, and the status if it was.
pub fn early_request(target: &Target, method: &str) -> Option<u16> {
    block_on(async {
        let (connection, accepted) = target.start_quic().unwrap().1.into_0rtt().ok()?;
        let client = RawH3::from_connection(connection).await.ok()?;
        let (mut send, mut receive) = client.connection.open_bi().await.ok()?;
        let mut fields = request_fields("/");
        (fields[0].1, fields[2].1) = (method, &target.name);
        send.write_all(&raw_h3::headers(&fields)).await.ok()?;
        send.finish().ok()?;
        accepted.await.then_some(())?;
        Some(raw_h3::parse_head(&receive.read_to_end(4096).await.unwrap()).unwrap().0)
    })
}

/// Tickets come after the handshake, and so ahead of the second answer.
pub fn fetch_ticket(target: &Target) {
    let mut connection = target.connect(H3).unwrap();
    (0..3).for_each(|_| drop(connection.get("/")));
}

#[test]
fn quic_early_data_works_across_workers_reloads_and_upgrades() {
    let mut server = Setup::new().with("process.workers", 4).start();
    let target = server.target().resuming();
    assert_eq!(early_request(&target, "GET"), None);
    for (round, command) in ["status", "reload", "upgrade"].repeat(2).into_iter().enumerate() {
        fetch_ticket(&target);
        server.set("idle_timeout", format!("'{}m'", round + 1));
        server.run_command(command);
        assert_eq!(early_request(&target, "GET"), Some(200), "after {command}");
    }
    fetch_ticket(&target);
    assert_eq!(early_request(&target, "POST"), Some(405));

    fetch_ticket(&target);
    server.set("tls.early_data", false);
    server.run_command("reload");
    assert_eq!(early_request(&target, "GET"), None);
}

/// A replayed first flight looks like this: the server gets it, and the handshake never ends.
#[test]
fn only_safe_requests_to_open_sites_are_answered_before_the_handshake_ends() {
    let mut setup = Setup::new();
    setup.add_site("closed.test", "allow = ['127.0.0.0/8']");
    setup.write("users", password_line("ann", "right", 4));
    setup.add_site("locked.test", "password_file = 'users'");
    let mut server = setup.start();
    let one_way = std::net::UdpSocket::bind("127.0.0.1:0").unwrap();
    one_way.set_read_timeout(Some(WAIT_TIMEOUT)).unwrap();
    let mut clients = Vec::new();
    for (name, method, path) in [
        ("closed.test", "GET", "/closed"),
        ("locked.test", "GET", "/locked"),
        ("localhost", "POST", "/unsafe"),
        ("localhost", "GET", "/safe"),
    ] {
        let mut target = server.target_for(name).resuming();
        fetch_ticket(&target);
        target.address = one_way.local_addr().unwrap();
        let (endpoint, streams) = block_on(async {
            let (endpoint, connecting) = target.start_quic().unwrap();
            let client = RawH3::from_connection(connecting.into_0rtt().unwrap().0).await.unwrap();
            let (mut send, receive) = client.connection.open_bi().await.unwrap();
            send.write_all(&raw_h3::headers(&[
                (":method", method),
                (":scheme", "https"),
                (":authority", name),
                (":path", path),
            ]))
            .await
            .unwrap();
            send.finish().unwrap();
            (endpoint, (client, receive))
        });
        clients.push((
            endpoint.local_addr().unwrap().port(),
            std::net::UdpSocket::bind("127.0.0.1:0").unwrap(),
            streams,
        ));
    }
    wait_until("the safe request to be logged", || {
        let mut datagram = [0; 2048];
        one_way.set_nonblocking(true).unwrap();
        while let Ok((length, from)) = one_way.recv_from(&mut datagram) {
            clients
                .iter()
                .find(|client| client.0 == from.port())
                .unwrap()
                .1
                .send_to(&datagram[..length], server.address)
                .unwrap();
        }
        server.read("access.log").contains("/safe")
    });
    server.stop();
    let answered =
        |path: &str| server.access_log("access.log", 1).iter().any(|line| line["uri"] == path && line["status"] != 499);
    assert_eq!(["/safe", "/unsafe", "/closed", "/locked"].map(answered), [true, false, false, false]);
}

#[test]
fn with_retry_on_a_client_proves_its_address_once_and_then_uses_its_token() {
    let server = Setup::new()
        .with("tls.address_validation", "'always'")
        .with("metrics.enabled", true)
        .with("metrics.listen", "['127.0.0.1:0']")
        .start();
    let crypto = quinn::crypto::rustls::QuicClientConfig::try_from(server.target().tls_config("h3")).unwrap();
    // It remembers the tokens of NEW_TOKEN frames.
    let config = quinn::ClientConfig::new(Arc::new(crypto));
    for _ in 0..4 {
        let client = block_on(async {
            let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
            RawH3::from_connection(
                endpoint.connect_with(config.clone(), server.address, "localhost").unwrap().await.unwrap(),
            )
            .await
            .unwrap()
        });
        (0..3).for_each(|_| {
            assert_eq!(
                client.exchange(&raw_h3::headers(&request_fields("/")), true),
                raw_h3::StreamOutcome::Status(200)
            )
        });
    }
    wait_until("the handshakes to be counted", || {
        server.metric(r#"taberna_handshakes_total{transport="quic",result="ok"}"#) == 4.0
    });
    // The hello takes two datagrams, and each may get a Retry.
    assert!(
        (1.0..=2.0).contains(&server.metric("taberna_quic_retries_total")),
        "{}",
        server.metric("taberna_quic_retries_total")
    );
}

#[test]
fn sighup_swaps_the_certificate_under_load_and_closes_no_connection() {
    let server = Setup::new().start();
    let workers = server.workers();
    let mut established = server.connections();
    let load = load::Load::start(server.target(), "<h1>home</h1>");
    let renewed = pki::issue(&["localhost", "a.test", "127.0.0.1"]);
    server.install("site", &renewed);
    server.signal(Signal::SIGHUP);
    server.await_log("msg=reloaded", 1);
    assert!(server.connections().iter().all(|connection| connection.certificate == renewed.der));
    assert!(established.iter_mut().all(|connection| connection.get("/").header("connection").is_empty()));
    assert_eq!((load.finish().reconnections, server.workers()), (0, workers));
}

#[test]
fn a_corrupt_record_between_requests_closes_the_connection() {
    use std::io::{Read, Write};
    let server = Setup::new().with("read_header_timeout", "'1h'").start();
    let mut stream = server.target().tls_stream("http/1.1").unwrap();
    let application_data_header = [23, 3, 3, 0, 32];
    stream.sock.write_all(&[&application_data_header[..], &[0; 32]].concat()).unwrap();
    stream.sock.read_to_end(&mut Vec::new()).unwrap();
}
