//! What keeps the server from starting, and what only earns a warning.

use taberna_tests::tools::{exits_with, external, succeed};
use taberna_tests::*;

fn refusal(setup: &Setup) -> String {
    let text = exits_with(1, &mut setup.taberna(&[]));
    assert!(!text.contains("listening") && !setup.path("control").exists(), "{text}");
    text
}

#[test]
fn bad_keys_and_certificates_are_refused_with_cause_and_cure() {
    let setup = Setup::new();
    let chain = setup.read("site.crt");
    let key = setup.read("site.key");
    for (cert_file, key_file, expected) in [
        (&*chain, &*pki::issue(&["other"]).key.serialize_pem(), "does not match the certificate; use the key"),
        (&chain, &key.replace("PRIVATE KEY", "ENCRYPTED PRIVATE KEY"), "it is encrypted; remove the passphrase"),
        (&key, &chain, "check that cert and key are not swapped"),
        (&chain[..chain.len() - 40], &key, "cut short"),
        ("", &key, "it is empty"),
        ("0\u{2}binary", &key, "it is not PEM"),
    ] {
        setup.write("site.crt", cert_file);
        setup.write("site.key", key_file);
        let text = refusal(&setup);
        assert!(text.contains(expected) && text.contains("vhost localhost") && text.contains("/site."), "{text}");
    }
}

#[test]
fn a_root_that_is_missing_or_closed_to_the_workers_is_refused() {
    let setup = Setup::new();
    setup.chmod("www", 0o000);
    let text = refusal(&setup);
    assert!(
        text.contains("taberna: user ") && text.contains("/www\" of vhost localhost") && text.contains("chmod"),
        "{text}"
    );
    setup.chmod("www", 0o755);
    std::fs::remove_dir_all(setup.path("www")).unwrap();
    assert_contains(refusal(&setup), "create the directory");
    setup.write("www", "a file");
    assert_contains(refusal(&setup), "Not a directory");
}

#[test]
fn a_port_in_use_is_refused_also_when_only_its_udp_side_is_shared() {
    let first = Setup::new().start();
    assert_contains(
        refusal(&Setup::new().with("listen", format!("['{}']", first.address))),
        "(TCP): Address already in use",
    );
    assert_contains(
        refusal(&Setup::new().with("process.control_socket", format!("{:?}", first.path("control")))),
        "it is in use",
    );
    assert_eq!((first.get(H3, "/").status, first.workers().len()), (200, 2));

    // No other test uses this address, so the port is free for TCP.
    let squatter = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None).unwrap();
    squatter.set_reuse_port(true).unwrap();
    squatter.bind(&"127.0.9.1:0".parse::<std::net::SocketAddr>().unwrap().into()).unwrap();
    let address = squatter.local_addr().unwrap().as_socket().unwrap();
    assert_contains(refusal(&Setup::new().with("listen", format!("['{address}']"))), "(UDP): Address already in use");
}

#[test]
fn an_expired_certificate_or_an_uncovered_name_is_only_a_warning() {
    let mut setup = Setup::new();
    setup.add_site("lapsed.test", "");
    setup.install("lapsed.test", &pki::issue_until(&["elsewhere.test"], 2020));
    let server = setup.start();
    assert_contains(server.error_log(), "level=WARN msg=\"the certificate of vhost lapsed.test expired at 2020-01-01");
    assert_contains(server.error_log(), "does not cover lapsed.test");
    assert_eq!(server.get(H2, "/").status, 200);
}

#[test]
fn key_and_certificate_may_share_a_file_and_the_chain_may_have_its_own() {
    let mut setup = Setup::new();
    let identity = setup.add_site("b.test", "");
    let leaf = identity.chain.strip_suffix(&pki::ca_pem()).unwrap();
    setup.write("b.test.crt", identity.key.serialize_pem() + leaf);
    setup.blocks = setup.blocks.replace("key = 'b.test.key'", "key = 'b.test.crt', chain = 'ca.pem'");
    let server = setup.start();
    assert_eq!(server.target_for("b.test").tls_stream("h2").unwrap().conn.peer_certificates().unwrap().len(), 2);
}

#[test]
#[ignore = "needs openssl and curl; run tests/run"]
fn every_kind_of_key_that_openssl_writes_is_taken() {
    for generate in [
        "genrsa -traditional -out site.key 2048",
        "genpkey -algorithm RSA -out site.key",
        "ecparam -genkey -name prime256v1 -out site.key",
        "ecparam -genkey -name secp384r1 -noout -out site.key",
        "genpkey -algorithm ed25519 -out site.key",
    ] {
        let setup = Setup::new();
        let openssl = |line: &str| succeed(external("openssl").args(line.split(' ')).current_dir(setup.path("")));
        openssl(generate);
        openssl("req -x509 -key site.key -out site.crt -subj /CN=localhost -addext subjectAltName=DNS:localhost");
        let server = setup.start();
        assert_eq!(
            succeed(external("curl").arg("--cacert").arg(server.path("site.crt")).arg(server.url("/"))),
            super::HOME,
            "{generate}"
        );
    }
}
