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
