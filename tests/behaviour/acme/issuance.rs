//! When all goes well.

use std::os::unix::fs::PermissionsExt;

use serde_json::json;
use taberna_tests::load::Load;
use taberna_tests::tools::{exits_with, external, succeed};
use taberna_tests::*;

use super::authority::*;
use crate::clients::browser::wary_chromium;
use crate::operations::HOME;

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn one_command_puts_a_folder_online_and_a_restart_orders_nothing() {
    let authority = Authority::start(json!({}));
    let setup = Setup::new();
    setup.put("404.html", "our own");
    // Root's usual state folder, for this test alone.
    succeed(external("mount").args(["-t", "tmpfs", "none", "/var/lib"]));
    let command = |setup: &Setup| {
        let mut command =
            setup.taberna(&["serve", "www", "--domain", "site.test", "www.site.test", "--acme-directory", DIRECTORY]);
        command.args(["--email", "me@site.test"]).env("SSL_CERT_FILE", setup.path("ca.pem"));
        command
    };
    let first = command(&setup);
    let started = std::time::Instant::now();
    let mut server = setup.launch(first);
    let certificate = authority.await_certificate("site.test");
    println!("trusted after {:?}", started.elapsed());
    assert_contains(server.read("stdout"), "at https://site.test/ and https://www.site.test/");
    let curl = |option: &str, url: &str| {
        succeed(
            external("curl-h3")
                .args(["-sSL", "--noproxy", "*", option, url, "--cacert"])
                .arg(authority.folder.path("root.pem")),
        )
    };
    assert_eq!(
        ["--http1.1", "--http2", "--http3-only"].map(|option| curl(option, "https://www.site.test/")),
        [HOME; 3]
    );
    assert_eq!(curl("--http1.1", "http://site.test/missing"), "our own");
    let response = authority.client("site.test").fetch(H3, "/".into()).unwrap();
    assert_eq!(response.header("strict-transport-security"), "max-age=31536000");
    server.stop();

    let again = Setup::new();
    let second = command(&again);
    let _server = again.launch(second);
    assert_eq!(authority.client("site.test").connect(H1).unwrap().certificate, certificate);
    assert_eq!((authority.count("/order-plz"), authority.count("/sign-me-up")), (1, 1));
}

#[test]
#[ignore = "needs root, pebble and chromium; run tests/run"]
fn chromium_trusts_the_certificate_on_every_protocol() {
    let authority = Authority::start(json!({}));
    let server = authority.setup(&["site.test"], "").start();
    server.put("index.html", "<body><script src=/say.js></script>");
    server.put("say.js", "document.write('over ' + performance.getEntriesByType('navigation')[0].nextHopProtocol)");
    authority.await_certificate("site.test");
    let roots = server.path("home/.pki/nssdb");
    std::fs::create_dir_all(&roots).unwrap();
    let add_root = ["-A", "-n", "pebble", "-t", "C,,", "-i"];
    succeed(external("certutil").arg("-d").arg(&roots).args(add_root).arg(authority.folder.path("root.pem")));
    for (protocol, expected) in [(H1, "over http/1.1"), (H2, "over h2"), (H3, "over h3")] {
        let mut browser = wary_chromium(&server, protocol, "site.test");
        browser.env("HOME", server.path("home")).args(["--dump-dom", "https://site.test/"]);
        assert_contains(succeed(&mut browser), expected);
    }
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn what_init_writes_works_as_it_is() {
    let authority = Authority::start(json!({}));
    let mut setup = Setup::new();
    setup.put("index.html", "<style>p{}</style><script>go()</script><iframe src=/a></iframe><img src=data:image/png,>");
    let printed =
        succeed(&mut setup.taberna(&["init", "site.test", "--root", "www", "--spa", "--config", "site.toml"]));
    assert_contains(printed, "\n  taberna --config site.toml");
    let written = setup.read("site.toml");
    assert_contains(exits_with(1, &mut setup.taberna(&["init", "other.test", "--config", "site.toml"])), "exists");
    assert_eq!(setup.read("site.toml"), written);
    setup.write(
        "site.toml",
        format!("{written}[server.acme]\ndirectory = '{DIRECTORY}'\nca_file = 'ca.pem'\nstate_dir = 'kept'\n"),
    );
    assert_contains(succeed(&mut setup.taberna(&["check", "--config", "site.toml"])), "the configuration is ok\n");
    assert!(authority.count("/") == 0 && !setup.path("kept").exists());

    setup.vhost = None;
    let command = setup.taberna(&["--config", "site.toml"]);
    let server = setup.launch(command);
    authority.await_certificate("site.test");
    assert_eq!(authority.client("site.test").fetch(H3, Request::page("/deep/link")).unwrap().status, 200);
    assert_contains(succeed(&mut server.taberna(&["status", "--config", "site.toml"])), "acme");
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn tenants_and_restricted_or_redirecting_vhosts_get_theirs_by_either_challenge_and_with_a_binding() {
    for tls_port in [443, 9] {
        let scenario = move || {
            let binding = json!({"tlsPort": tls_port, "externalAccountBindingRequired": true, "externalAccountMACKeys": {"us": BINDING_KEY}});
            let authority = Authority::start(binding);
            let mut setup = authority.setup(&["locked.test"], "password_file = 'users'\nallow = ['192.0.2.0/24']");
            setup.write("users", password_line("ann", "right", 4));
            setup.write("binding", format!("{BINDING_KEY}\r\n"));
            setup.set("acme.eab", "{ key_id = 'us', key_file = 'binding' }");
            setup.set("redirect", format!("{{ enabled = {}, listen = ['127.0.0.1:80'] }}", tls_port != 443));
            setup.add_tenant("red", 61_201, "workers = 2");
            setup.blocks = setup.blocks.replace("{ cert = 'red.test.crt', key = 'red.test.key' }", "{ acme = true }");
            setup.blocks +=
                "[[vhost]]\nserver_names = ['www.red.test']\nredirect_to = 'https://red.test'\ntls.acme = true\n";
            let server = setup.start();
            assert_eq!(server.get(H3, "/").status, 200);
            for (name, status) in [("locked.test", 403), ("red.test", 200), ("www.red.test", 301)] {
                authority.await_certificate(name);
                assert_eq!(
                    ALL.map(|protocol| authority.client(name).fetch(protocol, "/".into()).unwrap().status),
                    [status; 3]
                );
                assert_eq!(
                    (&standing(&server, name)["source"], &standing(&server, name)["error"]),
                    (&json!("acme"), &json!(null))
                );
            }
            let mode = |name| std::fs::metadata(state_file(&server, name)).unwrap().permissions().mode() & 0o777;
            assert_eq!(["", "account.json", "vhosts/red.test@red.pem"].map(mode), [0o700, 0o600, 0o600]);
        };
        std::thread::spawn(scenario).join().unwrap();
    }
}

/// `TABERNA_SOAK=1` makes each certificate last a minute.
#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn five_renewals_under_load_fail_no_request() {
    let lifetime = if std::env::var_os("TABERNA_SOAK").is_some() { 60 } else { 15 };
    let authority = Authority::start(json!({"certificateValidityPeriod": lifetime}));
    let server = authority.setup(&["site.test"], "").with("access_log", "'off'").start();
    let mut seen = std::collections::BTreeSet::from([authority.await_certificate("site.test")]);
    let load = Load::start(authority.client("site.test"), HOME);
    let mut kept = authority.client("site.test").connect(H3).unwrap();
    for count in 2..=6 {
        // A certificate that runs out fails the handshake, and so ends this.
        while seen.len() < count {
            seen.insert(authority.client("site.test").connect(H1).unwrap().certificate);
            assert_eq!(kept.get("/").status, 200);
            std::thread::sleep(std::time::Duration::from_millis(20));
        }
    }
    load.finish();
    let orders = authority.count("/order-plz");
    let questions = authority.count("/draft-ietf-acme-ari");
    assert!(orders <= 7 && questions >= 5, "{orders} orders, and {questions} questions of when to renew");
    assert!(!server.error_log().contains("level=ERROR"));
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn the_authority_can_call_for_an_early_renewal() {
    let authority = Authority::start(json!({"certificateValidityPeriod": 60}));
    let window = r#"{"suggestedWindow": {"start": "2020-01-01T00:00:00Z", "end": "2020-01-02T00:00:00Z"}}"#;
    authority.behave(
        move |path| if path.contains("renewalInfo") { response("200 OK", "", window) } else { Conduct::Honest },
    );
    let server = authority.setup(&["site.test"], "").start();
    let first = authority.await_certificate("site.test");
    let time = |key: &str| {
        standing(&server, "site.test")[key].as_str().unwrap().parse::<jiff::Timestamp>().unwrap().as_second()
    };
    wait_until("the advice to count", || time("expires") - time("next_attempt") > 40);
    wait_until("the renewal", || authority.await_certificate("site.test") != first);
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn an_order_goes_on_through_a_reload_and_an_upgrade() {
    let authority = Authority::start(json!({}));
    authority.behave(|path| if path.starts_with("/authZ") { Conduct::Silent } else { Conduct::Honest });
    let mut server = authority.setup(&["site.test"], "").start();
    wait_until("the order to be under way", || authority.count("/authZ") == 1);
    server.set("idle_timeout", "'1m'");
    server.run_command("reload");
    authority.behave(|_| Conduct::Honest);
    server.run_command("upgrade");
    authority.await_certificate("site.test");
    assert_eq!((authority.count("/order-plz"), authority.count("/sign-me-up")), (1, 1));
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_name_that_the_authority_remembers_is_not_proved_again() {
    let authority = Authority::start_reusing(json!({}), 100);
    let mut server = authority.setup(&["site.test"], "").start();
    authority.await_certificate("site.test");
    server.blocks = server.blocks.replace("[\"site.test\"", "['site.test', 'more.test'");
    server.run_command("reload");
    authority.await_certificate("more.test");
    assert_eq!((authority.count("/order-plz"), authority.count("/chalZ")), (2, 2));
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_name_keeps_its_certificate_when_the_others_are_removed_or_split_off() {
    let authority = Authority::start(json!({}));
    let mut server = authority.setup(&["old.test", "site.test", "apart.test"], "").start();
    let certificate = authority.await_certificate("site.test");
    server.blocks = server.blocks.replace("\"old.test\", ", "").replace(", \"apart.test\"", "")
        + "[[vhost]]\nserver_names = ['apart.test']\ndocument_root = 'www'\ntls.acme = true\n";
    let served = || ["site.test", "apart.test"].map(|name| authority.client(name).connect(H2).unwrap().certificate);
    server.run_command("reload");
    assert_eq!(served(), [&*certificate; 2]);
    server.stop();
    server.restart();
    wait_until("the records to be read", || standing(&server, "site.test")["next_attempt"].is_string());
    assert_eq!(served(), [&*certificate; 2]);
    assert_eq!(authority.count("/order-plz"), 1);

    // A name that moves over does not bring its newer certificate along, which would fail the other.
    server.blocks = server.blocks.replace("['apart.test']", "['apart.test', 'moved.test']");
    server.run_command("reload");
    authority.await_certificate("moved.test");
    server.stop();
    authority.behave(|_| response("502 Bad Gateway", "", ""));
    server.blocks = server.blocks.replace(", 'moved.test'", "").replace("\"site.test\"", "'site.test', 'moved.test'");
    server.restart();
    await_error(&server, "site.test");
    assert_eq!(authority.client("site.test").connect(H2).unwrap().certificate, certificate);
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn an_order_names_a_profile_only_if_one_is_set() {
    let authority = Authority::start(json!({}));
    let mut server = authority.setup(&["site.test"], "").start();
    authority.await_certificate("site.test");
    assert_eq!(authority.payload("/order-plz").get("profile"), None);
    server.set("acme.profile", "'shortlived'");
    server.blocks = server.blocks.replace("site.test", "brief.test");
    server.run_command("reload");
    authority.await_certificate("brief.test");
    assert_eq!(authority.payload("/order-plz")["profile"], "shortlived");
}
