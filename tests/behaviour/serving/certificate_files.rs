//! Certificates and keys in the forms that authorities and tools hand out.

use taberna_tests::tools::{exits_with, external, succeed};
use taberna_tests::*;

/// `leaf.pem` and `leaf.key` for localhost, from `middle.pem`, which is from the tests' authority.
fn with_intermediate() -> Setup {
    let setup = Setup::new();
    let (identity, intermediate) = pki::issue_by_intermediate(&["localhost", "a.test", "127.0.0.1"]);
    setup.write("leaf.pem", &identity.chain);
    setup.write("leaf.key", identity.key.serialize_pem());
    setup.write("middle.pem", intermediate);
    setup.write("site.key", identity.key.serialize_pem());
    setup
}

fn shell(setup: &Setup, script: &str) {
    succeed(external("sh").args(["-ec", script]).current_dir(setup.path("")));
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn der_pkcs7_and_trusted_certificates_are_read() {
    let setup = with_intermediate();
    shell(&setup, "cat leaf.pem middle.pem >site.crt");
    let server = setup.start();
    let bundle = "openssl crl2pkcs7 -nocrl -certfile ca.pem -certfile middle.pem -certfile leaf.pem";
    for script in [
        "for c in leaf middle; do openssl x509 -in $c.pem -outform der; done >site.crt",
        "openssl pkey -in leaf.key -outform der -out site.key",
        "openssl pkcs8 -topk8 -nocrypt -in leaf.key -outform der -out site.key",
        &format!("{bundle} >site.crt"),
        &format!("{bundle} -outform der >site.crt"),
        &format!("{bundle} | sed s/PKCS7/CERTIFICATE/ >site.crt"),
        "echo | openssl cms -sign -stream -signer leaf.pem -inkey leaf.key -certfile middle.pem -outform der >site.crt",
        "for c in leaf middle; do openssl x509 -in $c.pem -addtrust serverAuth -setalias $c; done >site.crt",
    ] {
        shell(&server, script);
        assert!(!server.check().contains("warning"), "{script}");
        server.run_command("reload");
        assert_eq!(ALL.map(|protocol| server.get(protocol, "/").status), [200; 3], "{script}");
    }
}

#[test]
#[ignore = "needs openssl; run tests/run"]
fn what_cannot_be_read_is_named_and_the_command_for_pkcs12_works() {
    let setup = with_intermediate();
    for (script, expected) in [
        ("openssl req -new -key leaf.key -subj /CN=a >site.crt", "it is a request for a certificate"),
        ("openssl pkey -in leaf.key -outform der >site.crt", "it is a key, not a certificate"),
        ("openssl x509 -in leaf.pem -outform der | head -c 200 >site.crt", "cut short"),
        (
            "cp leaf.pem site.crt; openssl pkcs8 -topk8 -passout pass:a -in leaf.key -outform der >site.key",
            "it is encrypted",
        ),
        (
            "openssl pkcs12 -export -passout pass: -in leaf.pem -inkey leaf.key -certfile middle.pem | tee site.key >site.crt",
            "PKCS#12",
        ),
    ] {
        shell(&setup, script);
        assert_contains(exits_with(1, &mut setup.taberna(&["check"])), expected);
    }
    let refusal = exits_with(1, &mut setup.taberna(&["check"]));
    let command = refusal.split_once("convert it with: ").unwrap().1.split_once(',').unwrap().0;
    shell(
        &setup,
        &format!("{} -passin pass:; cp site.pem site.crt; cp site.pem site.key", command.replace("FILE", "site.crt")),
    );
    assert_eq!(setup.start().get(H2, "/").status, 200);
}

#[test]
fn a_missing_intermediate_earns_a_warning() {
    let setup = with_intermediate();
    for (files, warns) in
        [(&["leaf.pem"][..], true), (&["leaf.pem", "ca.pem"], true), (&["middle.pem", "leaf.pem"], false)]
    {
        setup.write("site.crt", files.iter().map(|file| setup.read(file)).collect::<String>());
        assert_eq!(setup.check().contains("comes without its intermediate, \"CN=intermediate\""), warns, "{files:?}");
    }
}
