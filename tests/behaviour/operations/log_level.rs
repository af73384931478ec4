//! `log_level`, and the debug lines that explain failed connections.

use std::io::{Read, Write};

use taberna_tests::*;

use crate::tenants_as_root::two_tenants;

fn debugging() -> Setup {
    Setup::new().with("log_level", "'debug'").with("process.workers", 1)
}

/// Waits for a debug line about a client on loopback that has this message and all these parts.
#[track_caller]
fn await_debug_line(server: &Server, message: &str, parts: &[&str]) {
    let start = format!("level=DEBUG msg={message:?} ");
    let is_wanted = |line: &str| {
        line.contains(&start) && line.contains(" remote=127.") && parts.iter().all(|part| line.contains(part))
    };
    wait_until(&format!("{message:?} with {parts:?}"), || server.error_log().lines().any(is_wanted));
}

fn transport(protocol: Protocol) -> &'static str {
    if protocol == H3 { "transport=quic" } else { "transport=tcp" }
}

/// Sends bytes that are no TLS, and waits for the server to close the connection.
fn send_garbage(target: &Target) {
    let mut socket = target.tcp().unwrap();
    socket.write_all(&[0xff; 64]).unwrap();
    // A reset is a close too.
    _ = socket.read_to_end(&mut Vec::new());
}

#[test]
fn a_failed_handshake_is_logged_with_its_reason() {
    let server = debugging().with("read_header_timeout", "'1s'").start();
    let silent = server.target().tcp().unwrap();
    for protocol in [H2, H3] {
        let mut distrustful = server.target();
        let provider = distrustful.tls.crypto_provider().clone();
        let builder = rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions();
        distrustful.tls = builder.unwrap().with_root_certificates(rustls::RootCertStore::empty()).with_no_client_auth();
        assert!(distrustful.connect(protocol).is_err());
        await_debug_line(&server, "handshake failed", &[transport(protocol), "does not trust"]);
    }
    assert!(server.target().tls_stream("spdy/3").is_err());
    await_debug_line(&server, "handshake failed", &["known protocol"]);
    server.target().plain().get("/");
    await_debug_line(&server, "handshake failed", &["plain HTTP"]);
    await_debug_line(&server, "handshake failed", &[&silent.local_addr().unwrap().to_string(), "read_header_timeout"]);
}

#[test]
fn an_unknown_name_is_logged() {
    let server = debugging().start();
    for protocol in ALL {
        let name = format!("{protocol:?}.test").to_lowercase();
        assert!(server.target_for(&name).connect(protocol).is_err());
        server.await_log(&format!("level=DEBUG msg=\"no certificate for this name\" name={name} "), 1);
        await_debug_line(&server, "handshake failed", &[transport(protocol), "no certificate for the name"]);
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn the_router_logs_failed_handshakes_as_root() {
    let server = two_tenants("").with("log_level", "'debug'").with("read_header_timeout", "'1s'").start();
    let _silent = server.target().tcp().unwrap();
    await_debug_line(&server, "handshake failed", &["read_header_timeout", "role=router"]);
    for protocol in ALL {
        let name = format!("{protocol:?}.test").to_lowercase();
        assert!(server.target_for(&name).connect(protocol).is_err());
        server.await_log(&format!("msg=\"no certificate for this name\" name={name} "), 1);
        await_debug_line(&server, "handshake failed", &[transport(protocol), "no vhost", "role=router"]);
    }
    send_garbage(&server.target());
    await_debug_line(&server, "handshake failed", &["no valid ClientHello", "role=router"]);
}

#[test]
fn a_close_is_logged_with_its_reason() {
    for protocol in ALL {
        let server = debugging().with("idle_timeout", "'1s'").start();
        server.get(protocol, "/");
        await_debug_line(&server, "connection closed", &[transport(protocol), "the client"]);
        let mut idle = server.connect(protocol);
        idle.get("/");
        idle.await_close();
        drop(idle);
        await_debug_line(&server, "connection closed", &[transport(protocol), "idle_timeout"]);
    }
}

#[test]
fn an_eviction_and_a_refusal_are_logged() {
    for protocol in ALL {
        let server = debugging().with("max_connections", 1).start();
        let mut idle = server.connect(protocol);
        idle.get("/");
        let _newcomer = server.connect(H1);
        await_debug_line(&server, "connection evicted", &[transport(protocol)]);

        let server = debugging().with("max_connections_per_ip", 1).start();
        let mut first = server.connect(H1);
        first.get("/");
        assert!(server.target().home_page(protocol).is_err());
        await_debug_line(&server, "connection refused", &[transport(protocol), "max_connections_per_ip"]);
    }
}

#[test]
fn a_missing_proxy_header_is_logged() {
    let server = debugging().with("proxy_protocol", true).with("trusted_proxies", "['127.0.0.1']").start();
    assert!(server.target().connect(H1).is_err());
    await_debug_line(&server, "connection refused", &["PROXY"]);
}

#[test]
fn a_reload_turns_debug_lines_on_and_off_and_closes_no_connection() {
    let mut server = Setup::new().start();
    let workers = server.workers();
    let mut connections = server.connections();
    send_garbage(&server.target());
    server.set("log_level", "'debug'");
    server.run_command("reload");
    assert!(!server.error_log().contains("DEBUG"));
    assert_eq!(server.workers(), workers);
    assert!(connections.iter_mut().all(|connection| connection.get("/").status == 200));
    drop(connections);
    server.await_log("msg=\"connection closed\"", 3);

    server.set("log_level", "'info'");
    server.run_command("reload");
    send_garbage(&server.target());
    server.stop();
    assert!(!server.error_log().contains("handshake failed"));
}

#[test]
fn a_flood_of_failures_is_bounded_and_counted() {
    let server = debugging().start();
    let mut sent = 0;
    wait_until("lines to be left out", || {
        for _ in 0..100 {
            send_garbage(&server.target());
        }
        sent += 100;
        server.error_log().contains(" suppressed=")
    });
    let logged = server.error_log().matches("handshake failed").count();
    assert!(logged < sent, "{logged} lines for {sent} failures");
}

#[test]
fn a_frequent_failure_does_not_hide_a_rare_one() {
    let server = debugging().start();
    for _ in 0..30 {
        send_garbage(&server.target());
    }
    assert!(server.target_for("rare.test").connect(H1).is_err());
    await_debug_line(&server, "handshake failed", &["no certificate for the name"]);
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn a_client_without_tls_1_3_is_named_as_such() {
    let server = debugging().start();
    let mut client = tools::external("openssl");
    client.args(["s_client", "-tls1_2", "-connect", &server.address.to_string()]).stdin(std::process::Stdio::null());
    assert!(!client.output().unwrap().status.success());
    await_debug_line(&server, "handshake failed", &["does not support TLS 1.3"]);
}

#[test]
fn a_download_that_the_server_aborts_is_logged_with_its_cause() {
    for protocol in ALL {
        let server = debugging().start();
        let file = server.put_sparse("huge", 1 << 30);
        let mut connection = server.connect(protocol);
        let download = connection.begin("/huge").unwrap();
        std::fs::write(file, "").unwrap();
        assert!(download.finish().is_err());
        server.await_log("msg=\"cannot read a file that is being sent\"", 1);
        await_debug_line(&server, "response cut short", &["path=/huge", "length=1073741824"]);
    }
}

#[test]
fn debug_lines_reach_workers_that_an_upgrade_has_left_draining() {
    let mut server = Setup::new().start();
    server.put_sparse("huge", 1 << 30);
    let mut connection = server.connect(H2);
    let download = connection.begin("/huge").unwrap();
    server.run_command("upgrade");
    server.set("log_level", "'debug'");
    server.run_command("reload");
    drop(download);
    await_debug_line(&server, "response cut short", &["path=/huge"]);
}

/// With `TABERNA_OTHER_BUILD`, the master becomes one of a release that may have no debug level.
#[test]
fn a_rollback_does_not_end_a_worker_that_sends_debug_lines() {
    let mut setup = debugging();
    setup.install_program(&std::fs::read(tools::binary()).unwrap());
    let mut server = setup.start();
    server.put_sparse("huge", 40 << 20);
    let mut first = server.connect(H2);
    let mut second = server.connect(H2);
    let abandoned = first.begin("/huge").unwrap();
    let download = second.begin("/huge").unwrap();
    server.install_program(&std::fs::read(tools::other_build().unwrap_or_else(tools::binary)).unwrap());
    server.unset("log_level");
    server.run_command("upgrade");
    drop(abandoned);
    server.access_log("access.log", 1);
    assert_eq!(download.finish().unwrap().body.len(), 40 << 20);
}

#[test]
fn a_higher_level_leaves_the_less_severe_lines_out() {
    let mut server = Setup::new().start();
    server.set("log_level", "'error'");
    server.run_command("reload");
    server.set("idle_timeout", "'soon'");
    tools::exits_with(1, &mut server.taberna(&["reload"]));
    server.stop();
    let log = server.error_log();
    assert_contains(&log, "level=ERROR");
    assert!(!log.contains("msg=reloaded") && !log.contains("msg=stopping"), "{log}");
}
