//! The redirect and Unix listeners, and finding the client's address behind a proxy.

use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;

use taberna_tests::*;

#[test]
fn the_redirect_listener_redirects_all_but_acme_challenges() {
    let mut server = Setup::new().with("redirect.enabled", true).with("redirect.listen", "['127.0.0.1:0']").start();
    server.put(".well-known/acme-challenge/token", "proof");
    let plain = Target::new(server.listener("redirect"), "a.test:80");
    let response = plain.plain().get("/a%20b/c?d=e");
    assert_eq!(
        (response.status, response.header("location")),
        (301, format!("https://a.test:{}/a%20b/c?d=e", server.address.port()))
    );
    assert_eq!(
        [response.header("strict-transport-security"), response.header("x-content-type-options")],
        ["", "nosniff"]
    );
    assert_eq!(plain.plain().get(Request::get("/").host("evil.test")).status, 400);
    assert_eq!(plain.plain().get("/.well-known/acme-challenge/token").text(), "proof");
    assert_eq!(plain.plain().get("/.well-known/acme-challenge/missing").status, 404);
    assert_eq!(plain.plain().get("/.well-known/acme-challenge/../../index.html").status, 301);

    server.set("alt_svc_port", 443);
    server.run_command("reload");
    assert_eq!(plain.plain().get("/x").header("location"), "https://a.test/x");
}

#[test]
fn the_unix_socket_has_its_mode_trusts_its_proxy_and_is_removed_at_exit() {
    let setup = Setup::new().with("unix.enabled", true).with("unix.path", "'http.sock'").with("unix.mode", "0640");
    // As a crash leaves it.
    drop(std::os::unix::net::UnixListener::bind(setup.path("http.sock")).unwrap());
    let mut server = setup.start();
    assert_eq!(server.path("http.sock").metadata().unwrap().mode() & 0o777, 0o640);
    let mut connection = Connection::plain(UnixStream::connect(server.path("http.sock")).unwrap(), "localhost");
    assert_eq!(connection.get(Request::get("/").with("x-forwarded-for", "203.0.113.9")).text(), "<h1>home</h1>");
    assert_eq!(server.access_log("access.log", 1)[0]["remote"], "203.0.113.9");
    server.stop();
    assert!(!server.path("http.sock").exists() && !server.path("control").exists());
}

#[test]
fn forwarding_headers_count_only_from_trusted_proxies_and_from_the_right() {
    let server = Setup::new().with("trusted_proxies", "['127.0.0.2', '10.0.0.0/8']").start();
    let cases: [(_, &[(&str, &str)], _); 6] = [
        ("127.0.0.3", &[("x-forwarded-for", "1.1.1.1")], "127.0.0.3:"),
        ("127.0.0.2", &[("x-forwarded-for", "6.6.6.6, 1.1.1.1, 10.0.0.1")], "1.1.1.1"),
        ("127.0.0.2", &[("x-forwarded-for", "6.6.6.6, 1.1.1.1"), ("x-forwarded-for", "10.1.1.1")], "1.1.1.1"),
        (
            "127.0.0.2",
            &[("x-forwarded-for", "6.6.6.6"), ("forwarded", "for=\"[2001:db8::1]:4711\";proto=https")],
            "2001:db8::1",
        ),
        ("127.0.0.2", &[("x-forwarded-for", "\"}<script>")], "127.0.0.2:"),
        ("127.0.0.2", &[], "127.0.0.2:"),
    ];
    for (index, (source, headers, _)) in cases.iter().enumerate() {
        let request =
            headers.iter().fold(Request::get(&format!("/{index}")), |request, (name, value)| request.with(name, value));
        ALL.into_iter().for_each(|protocol| {
            drop(server.target().with_source_address(source).connect(protocol).unwrap().get(request.clone()))
        });
    }
    for line in server.access_log("access.log", 3 * cases.len()) {
        let expected = cases[line["uri"].as_str().unwrap()[1..].parse::<usize>().unwrap()].2;
        assert!(line["remote"].as_str().unwrap().starts_with(expected), "{line}");
    }
}

#[test]
fn a_proxy_header_is_required_from_trusted_proxies_and_never_read_from_others() {
    let server = Setup::new().with("trusted_proxies", "['127.0.0.2']").with("proxy_protocol", true).start();
    let version_1 = b"PROXY TCP4 198.51.100.1 192.0.2.1 1111 443\r\n".to_vec();
    let version_2 =
        [&b"\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x0c"[..], &[198, 51, 100, 2, 192, 0, 2, 1, 8, 174, 1, 187]].concat();
    let attempt = |source: &str, preamble: &[u8], protocol| {
        Target { preamble: preamble.into(), ..server.target().with_source_address(source) }.home_page(protocol)
    };
    attempt("127.0.0.2", &version_1, H1).unwrap();
    attempt("127.0.0.2", &version_2, H2).unwrap();
    let mut remotes: Vec<String> =
        server.access_log("access.log", 2).iter().map(|line| line["remote"].as_str().unwrap().to_owned()).collect();
    remotes.sort();
    assert_eq!(remotes, ["198.51.100.1:1111", "198.51.100.2:2222"]);
    assert!(attempt("127.0.0.2", b"", H1).is_err() && attempt("127.0.0.3", &version_1, H1).is_err());
    attempt("127.0.0.3", b"", H1).unwrap();
    attempt("127.0.0.2", b"", H3).unwrap();
}

#[test]
fn both_wildcards_work_side_by_side_and_answer_from_the_address_that_was_asked() {
    let mut server = Setup::new().with("listen", "['0.0.0.0:0']").start();
    let port = server.address.port();
    let mut hosts = vec!["127.0.0.1", "127.0.0.9"];
    if std::net::UdpSocket::bind("[::1]:0").is_ok() {
        server.set("listen", format!("['0.0.0.0:0', '[::]:{port}']"));
        server.run_command("reload");
        hosts.push("[::1]");
    }
    for (host, protocol) in hosts.into_iter().flat_map(|host| ALL.map(|protocol| (host, protocol))) {
        Target::new(format!("{host}:{port}").parse().unwrap(), "localhost").home_page(protocol).unwrap();
    }
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_the_unix_sockets_group_follows_the_configuration_both_ways() {
    tools::require_root();
    let mut server =
        Setup::new().with("unix.enabled", true).with("unix.path", "'http.sock'").with("unix.group", 61_004).start();
    assert_eq!(server.path("http.sock").metadata().unwrap().gid(), 61_004);
    server.set("unix.group", "''");
    server.run_command("reload");
    assert_eq!(server.path("http.sock").metadata().unwrap().gid(), 0);
}
