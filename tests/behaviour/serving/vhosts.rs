//! Choosing the certificate by SNI and the site by Host.

use taberna_tests::*;

fn server() -> Server {
    let mut setup = Setup::new();
    setup.add_site("*.wild.test", "");
    setup.add_site("exact.wild.test", "");
    setup.add_site("xn--bcher-kva.test", "");
    setup.blocks = setup.blocks.replace("['xn--bcher-kva.test']", "['Bücher.test']");
    setup.start()
}

#[test]
fn sni_picks_the_exact_name_then_a_wildcard_and_an_unknown_one_gets_an_alert() {
    let server = server();
    for protocol in ALL {
        for (name, page) in [
            ("exact.wild.test", "exact.wild.test"),
            ("x.wild.test", "*.wild.test"),
            ("xn--bcher-kva.test", "xn--bcher-kva.test"),
        ] {
            assert_eq!(server.target_for(name).home_page(protocol).unwrap(), page);
        }
        // A client sends no SNI for an address.
        assert_eq!(server.target_for("127.0.0.1").connect(protocol).unwrap().certificate, server.identity.der);
        for name in ["unknown.test", "a.b.wild.test", "wild.test"] {
            let error = format!("{:#}", server.target_for(name).connect(protocol).err().unwrap());
            assert_contains(error, if protocol == H3 { "aborted by peer" } else { "received fatal alert" });
        }
    }
}

#[test]
fn another_host_is_served_only_if_the_connections_certificate_covers_it() {
    let server = server();
    for protocol in ALL {
        let status = |sni: &str, host: &str| {
            server.target_for(sni).connect(protocol).unwrap().get(Request::get("/").host(host)).status
        };
        assert_eq!(status("localhost", "A.Test.:8443"), 200);
        assert_eq!(status("x.wild.test", "exact.wild.test"), 200);
        assert_eq!(status("exact.wild.test", "x.wild.test"), 421);
        assert_eq!(status("localhost", "x.wild.test"), 421);
        assert_eq!(status("localhost", "unknown.test"), 421);
    }
}

#[test]
fn the_catch_all_takes_every_name_that_no_other_vhost_has() {
    let mut setup = Setup::new().with_proxy_listeners();
    setup.install("any", &pki::issue(&["x.test", "a.b.c.test"]));
    setup.write("any/index.html", "any");
    setup.blocks +=
        "[[vhost]]\nserver_names = ['*']\ndocument_root = 'any'\ntls = { cert = 'any.crt', key = 'any.key' }\n";
    setup.add_site("named.test", "");
    assert!(!setup.check().contains("warning"));
    let server = setup.start();
    for protocol in ALL {
        let pages =
            ["x.test", "a.b.c.test", "named.test"].map(|name| server.target_for(name).home_page(protocol).unwrap());
        assert_eq!(pages, ["any", "any", "named.test"]);
        // The certificate of this connection does not cover it.
        assert_eq!(server.get(protocol, Request::get("/").host("x.test")).status, 421);
    }
    for mut connection in server.proxy_connections() {
        assert_eq!(connection.get(Request::get("/").host("whatever")).text(), "any");
    }
}

#[test]
fn a_probe_by_address_reaches_the_first_vhost_unless_one_names_that_address() {
    let mut setup = Setup::new().with_proxy_listeners();
    setup.add_site("192.0.2.7", "");
    let server = setup.start();
    let probe = |host: &str| Request::get("/").host(host);
    let without_sni = ALL.map(|protocol| server.target_for("127.0.0.1").connect(protocol).unwrap());
    for mut connection in without_sni.into_iter().chain(server.proxy_connections()) {
        for host in ["10.1.2.3:8080", "[2001:db8::1]"] {
            assert_eq!(connection.get(probe(host)).text(), "<h1>home</h1>");
        }
        assert_eq!(connection.get(probe("unknown.test")).status, 421);
        assert_ne!(connection.get(probe("192.0.2.7")).text(), "<h1>home</h1>");
    }
    assert_eq!(ALL.map(|protocol| server.get(protocol, probe("10.1.2.3")).status), [421; 3]);
}
