//! Behind a proxy that ends TLS: the plain listener, and which forwarding headers are believed.

use taberna_tests::tools::exits_with;
use taberna_tests::*;

#[test]
fn without_https_a_vhost_needs_no_certificate_and_survives_reloads_and_upgrades() {
    let mut setup =
        Setup::new().with("listen", "[]").with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']");
    setup.vhost = None;
    setup.blocks = "[[vhost]]\nserver_names = ['localhost']\ndocument_root = 'www'\n".into();
    assert_contains(exits_with(1, &mut setup.taberna(&["check"])), "or enable [server.plain] or [server.unix]");
    let mut server = setup.with_proxy_listeners().start();
    server.check();
    for (round, command) in ["status", "reload", "upgrade"].into_iter().enumerate() {
        server.set("idle_timeout", format!("'{}m'", round + 1));
        server.run_command(command);
        for mut connection in server.proxy_connections() {
            let response = connection.get("/");
            assert_eq!([response.text(), response.header("alt-svc")], ["<h1>home</h1>", ""]);
        }
    }
    assert_eq!(Target::new(server.listener("metrics"), "x").plain().get("/healthz").status, 200);

    server.set("listen", "['127.0.0.1:0']");
    assert_contains(exits_with(1, &mut server.taberna(&["reload"])), "vhost.tls.cert: missing");
    server.blocks += "tls = { cert = 'site.crt', key = 'site.key' }\n";
    server.run_command("reload");
    server.address = server.listener("https");
    assert_eq!(ALL.map(|protocol| server.get(protocol, "/").status), [200; 3]);
}

#[test]
fn the_plain_listener_believes_headers_and_proxy_lines_only_from_trusted_proxies() {
    let mut server = Setup::new()
        .with_proxy_listeners()
        .with("trusted_proxies", "['127.0.0.2']")
        .with_vhost("allow = ['192.0.2.1']")
        .start();
    let target = Target::new(server.listener("http"), "localhost");
    let status = |source: &str, preamble: &str, request: Request| {
        Target { preamble: preamble.into(), ..target.clone().with_source_address(source) }.plain().get(request).status
    };
    let forwarded = Request::get("/").with("x-forwarded-for", "192.0.2.1");
    assert_eq!(["127.0.0.2", "127.0.0.3"].map(|source| status(source, "", forwarded.clone())), [200, 403]);
    server.set("proxy_protocol", true);
    server.run_command("reload");
    let line = "PROXY TCP4 192.0.2.1 192.0.2.2 1 80\r\n";
    assert_eq!(["127.0.0.2", "127.0.0.3"].map(|source| status(source, line, "/".into())), [200, 400]);
}

#[test]
fn a_client_cannot_get_past_allow_or_deny_with_the_header_that_its_proxy_does_not_write() {
    let setup = Setup::new().with("trusted_proxies", "['127.0.0.1', '10.0.0.0/8']").with_proxy_listeners();
    let mut server = setup.with_vhost("allow = ['192.0.2.0/24', '127.0.0.1']\ndeny = ['192.0.2.66']").start();
    // Forwarded, X-Forwarded-For, and the status for each value of forwarded_header.
    let cases = [
        ("for=192.0.2.1", "198.51.100.1", [403, 200, 403]),
        ("for=198.51.100.1", "192.0.2.1", [403, 403, 200]),
        ("for=192.0.2.1", "192.0.2.66", [403, 200, 403]),
        ("for=192.0.2.1", "192.0.2.2, 10.0.0.1", [200, 200, 200]),
        ("for=192.0.2.1, for=unknown", "192.0.2.1", [403, 403, 200]),
        ("for=192.0.2.1, for=_hidden, for=10.0.0.1", "192.0.2.1, unix:, 10.0.0.1", [403, 403, 403]),
    ];
    for (index, setting) in ["auto", "forwarded", "x-forwarded-for"].into_iter().enumerate() {
        server.set("forwarded_header", format!("'{setting}'"));
        server.run_command("reload");
        for mut connection in server.connections().into_iter().chain(server.proxy_connections()) {
            for (number, (standard, customary, statuses)) in cases.iter().enumerate() {
                let request = Request::get(&format!("/?{setting}{number}")).with("forwarded", standard);
                let status = connection.get(request.with("x-forwarded-for", customary)).status;
                assert_eq!(status, statuses[index], "{setting}: {standard} and {customary}");
            }
        }
    }
    for line in server.access_log("access.log", 3 * 5 * cases.len()) {
        match line["uri"].as_str().unwrap() {
            "/?auto0" | "/?forwarded0" => assert_eq!(line["remote"], "192.0.2.1"),
            "/?x-forwarded-for0" => assert_eq!(line["remote"], "198.51.100.1"),
            _ => {}
        }
    }
}

#[test]
fn proxies_get_no_103_unless_their_listener_says_so() {
    let mut server = Setup::new().with_proxy_listeners().start();
    server.put("index.html.hints", "</a.css>; rel=preload; as=style");
    for (plain, unix) in [(None, None), (Some(true), None), (Some(false), Some(true))] {
        for (key, value) in [("plain.early_hints", plain), ("unix.early_hints", unix)] {
            value.into_iter().for_each(|value| server.set(key, value));
        }
        server.run_command("reload");
        let responses = server.proxy_connections().map(|mut connection| connection.get("/"));
        assert!(responses.iter().all(|response| response.header("link").contains("a.css")));
        assert_eq!(responses.map(|response| response.early_hints.len() == 1), [plain, unix].map(|on| on == Some(true)));
    }
}
