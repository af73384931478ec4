//! When the authority, the DNS, the state or the process fails.

use std::fs;
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::json;
use taberna_tests::process::Process;
use taberna_tests::tools::exits_with;
use taberna_tests::*;

use super::authority::*;

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn one_name_that_fails_keeps_no_other_from_its_certificate_and_is_explained() {
    let authority = Authority::start(json!({"domainBlocklist": ["banned.test"]}));
    authority.misdirect("away.test");
    let mut setup = authority.setup(&["site.test", "away.test"], "").with("metrics.enabled", true);
    setup.blocks +=
        "[[vhost]]\nserver_names = ['banned.test', 'allowed.test']\ndocument_root = 'www'\ntls.acme = true\n";
    let mut server = setup.start();
    let certificate = authority.await_certificate("site.test");
    authority.await_certificate("allowed.test");
    let error = await_error(&server, "site.test");
    assert!(error.starts_with("away.test: ") && error.contains("open TCP port 443"), "{error}");
    assert_contains(await_error(&server, "banned.test"), "does not certify this name");
    assert_contains(server.run_command("status"), error);
    assert_eq!(server.metric(r#"taberna_acme_failures{vhost="site.test"}"#), 1.0);
    assert!(authority.client("banned.test").connect(H2).is_err() && server.get(H2, "/").status == 200);

    server.blocks = server.blocks.replace(", \"away.test\"", "");
    server.run_command("reload");
    wait_until("the end of the error", || standing(&server, "site.test")["error"].is_null());

    authority.behave(|_| response("502 Bad Gateway", "", ""));
    server.blocks = server.blocks.replace("[\"site.test\"", "['first.test', 'site.test'");
    server.run_command("reload");
    await_error(&server, "first.test");
    assert_eq!(authority.client("site.test").connect(H2).unwrap().certificate, certificate);
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn whatever_the_authority_does_the_old_certificate_stays_and_requests_are_few() {
    let authority = Authority::start(json!({}));
    let mut server = authority.setup(&["site.test"], "").start();
    let old = authority.await_certificate("site.test");
    let other_key = pki::issue(&["site.test"]).chain;
    let limited = r#"{"type": "urn:ietf:params:acme:error:rateLimited", "detail": "slow\ndown", "status": 429}"#;
    let stale = fs::read_to_string(state_file(&server, "vhosts/site.test.pem")).unwrap();
    type Misconduct = Box<dyn Fn() -> Conduct + Send>;
    let record = state_file(&server, "vhosts/site.test.json");
    let other_name = move || {
        let record: serde_json::Value = serde_json::from_slice(&fs::read(&record).unwrap()).unwrap();
        let key = rcgen::KeyPair::from_pem(record["pending"]["key"].as_str().unwrap()).unwrap();
        response("200 OK", "", &pki::certify(key, &["elsewhere.test"], 2099).chain)
    };
    let cases: [(&str, Misconduct, &str); 8] = [
        ("/dir", Box::new(|| Conduct::Say(String::new())), "can reach server.acme.directory"),
        ("/dir", Box::new(|| response("502 Bad Gateway", "", "<html>")), "502"),
        ("/order-plz", Box::new(|| response("200 OK", "", "\u{1}\u{2}")), "not ACME"),
        ("/order-plz", Box::new(|| Conduct::Endless), "limit"),
        ("/certZ", Box::new(move || response("200 OK", "", &other_key)), "does not match"),
        ("/certZ", Box::new(other_name), "does not cover"),
        ("/certZ", Box::new(move || response("200 OK", "", &stale)), "of no use"),
        (
            "/order-plz",
            Box::new(move || response("429 Too Many Requests", "retry-after: 99999999999999\r\n", limited)),
            "slow down; the authority's rate limit",
        ),
    ];
    for (number, (step, conduct, expected)) in cases.into_iter().enumerate() {
        authority.behave(move |path| if path.starts_with(step) { conduct() } else { Conduct::Honest });
        // Another name makes an order due at once.
        server.blocks = server.blocks.replace("[\"site.test\"", &format!("[\"site.test\", 'n{number}.test'"));
        let before = authority.count("/");
        server.run_command("reload");
        server.await_log("cannot get a certificate", number + 1);
        wait_until(expected, || await_error(&server, "site.test").contains(expected));
        let after = authority.count("/");
        std::thread::sleep(Duration::from_millis(700));
        assert!(after - before < 150 && authority.count("/") <= after + 2, "{expected}");
        assert_eq!(authority.client("site.test").connect(H3).unwrap().certificate, old);
    }
    let next: jiff::Timestamp = standing(&server, "site.test")["next_attempt"].as_str().unwrap().parse().unwrap();
    assert!(next.as_second() > jiff::Timestamp::now().as_second() + 6 * 86_400);
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn an_order_that_is_stuck_is_taken_up_once_and_then_dropped() {
    let authority = Authority::start(json!({"certificateValidityPeriod": 12}));
    let server = authority.setup(&["site.test"], "").start();
    let first = authority.await_certificate("site.test");
    let stuck = std::sync::OnceLock::new();
    authority.behave(move |path| match path.starts_with("/certZ") && stuck.get_or_init(|| path.to_owned()) == path {
        true => response("502 Bad Gateway", "", ""),
        false => Conduct::Honest,
    });
    wait_until("the renewal", || authority.await_certificate("site.test") != first);
    assert_eq!(server.error_log().matches("cannot get a certificate").count(), 2);
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_rate_limit_on_one_vhost_only_delays_the_others() {
    let authority = Authority::start(json!({}));
    let has_refused = std::cell::Cell::new(false);
    authority.behave(move |path| match path == "/order-plz" && !has_refused.replace(true) {
        true => response("429 Too Many", "retry-after: 2\r\n", r#"{"type": "urn:ietf:params:acme:error:rateLimited"}"#),
        false => Conduct::Honest,
    });
    let mut setup = authority.setup(&["early.test"], "");
    setup.blocks += "[[vhost]]\nserver_names = ['late.test']\ndocument_root = 'www'\ntls.acme = true\n";
    let server = setup.start();
    assert_contains(await_error(&server, "early.test"), "rate limit");
    authority.await_certificate("late.test");
    assert!(authority.count("/order-plz") == 2 && authority.client("early.test").connect(H2).is_err());
}

fn kill_and_restart(server: &mut Server) {
    server.signal(Signal::SIGKILL);
    server.await_exit();
    server.restart();
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_kill_at_any_step_loses_neither_the_account_nor_the_order() {
    for step in ["/authZ", "/chalZ", "/my-order", "/finalize-order", "/certZ"] {
        let scenario = move || {
            let authority = Authority::start(json!({}));
            authority.behave(move |path| if path.starts_with(step) { Conduct::Silent } else { Conduct::Honest });
            let mut server = authority.setup(&["site.test"], "").start();
            wait_until(step, || authority.count(step) > 0);
            // The authority's own visit is not to fall into the gap.
            std::thread::sleep(Duration::from_millis(300));
            authority.behave(|_| Conduct::Honest);
            kill_and_restart(&mut server);
            let certificate = authority.await_certificate("site.test");
            kill_and_restart(&mut server);
            assert_eq!(authority.client("site.test").connect(H1).unwrap().certificate, certificate);
            assert_eq!((authority.count("/order-plz"), authority.count("/sign-me-up")), (1, 1), "{step}");
        };
        std::thread::spawn(scenario).join().unwrap();
    }
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_crash_loop_places_no_new_orders_and_keeps_its_account() {
    let authority = Authority::start(json!({}));
    authority.behave(|path| if path == "/order-plz" { Conduct::Silent } else { Conduct::Honest });
    let mut server = authority.setup(&["site.test"], "").start();
    wait_until("the order", || authority.count("/order-plz") == 1);
    for _ in 0..5 {
        kill_and_restart(&mut server);
        wait_until("the record to be read", || standing(&server, "site.test")["next_attempt"].is_string());
    }
    assert!(authority.count("/order-plz") == 1 && state_file(&server, "account.json").exists());
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn damaged_files_are_set_aside_and_state_that_is_taken_or_cannot_be_written_orders_nothing() {
    let authority = Authority::start(json!({}));
    let mut server = authority.setup(&["site.test"], "").start();
    let first = authority.await_certificate("site.test");
    let second = authority.setup(&["other.test"], "").with("listen", "['127.0.0.1:444']");
    let second = second.with("acme.state_dir", format!("{:?}", server.path("kept"))).start();
    wait_until("the lock to be noticed", || second.status()["faults"].to_string().contains("another server uses"));
    drop(second);

    let unwritable =
        authority.setup(&["other.test"], "").with("listen", "['127.0.0.1:444']").with("acme.state_dir", "'/proc/kept'");
    let unwritable = unwritable.start();
    unwritable.await_log("cannot keep certificates in", 1);
    assert_eq!(authority.count("/order-plz"), 1);

    server.stop();
    let files = ["account.json", "vhosts/site.test.json", "vhosts/site.test.pem"];
    files.iter().for_each(|file| fs::write(state_file(&server, file), "half a f").unwrap());
    server.restart();
    assert_ne!(authority.await_certificate("site.test"), first);
    assert_eq!(
        files.map(|file| fs::read_to_string(state_file(&server, &format!("{file}.damaged-1"))).unwrap()),
        ["half a f"; 3]
    );
    assert_eq!(server.error_log().matches("is set aside").count(), 3);

    server.stop();
    fs::write(state_file(&server, files[1]), r#"{"format": 2, "names": 7}"#).unwrap();
    server.restart();
    assert_contains(await_error(&server, "site.test"), "of a later release");
}

#[cfg(target_arch = "x86_64")]
#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn from_inside_the_acme_child_can_read_no_key_root_or_configuration_and_accept_nothing() {
    let authority = Authority::start(json!({}));
    authority.behave(|path| if path.starts_with("/authZ") { Conduct::Silent } else { Conduct::Honest });
    let server = authority.setup(&["site.test"], "").start();
    wait_until("the order to be under way", || authority.count("/authZ") == 1);
    let child: Process = server
        .master()
        .with_descendants()
        .into_iter()
        .find(|process| process.status("Name") == "taberna-acme")
        .unwrap();
    let open = |path: &std::path::Path| {
        let name = [path.as_os_str().as_encoded_bytes(), &[0]].concat();
        debugger::call(child, libc::SYS_openat, &name, |at| [libc::AT_FDCWD as u64, at, 0, 0, 0])
    };
    assert!(child.descriptors().iter().all(|open| !open.1.starts_with('/')));
    assert!(open("/etc/resolv.conf".as_ref()).unwrap() > 0);
    for path in ["site.key", "www/index.html", "www", "taberna.toml"].map(|name| server.path(name)) {
        assert_eq!(open(&path), Ok(-i64::from(libc::EACCES)), "{path:?}");
    }
    let record: serde_json::Value =
        serde_json::from_slice(&fs::read(state_file(&server, "vhosts/site.test.json")).unwrap()).unwrap();
    let key = taberna_worker::testing::pem::extract_private_key(record["pending"]["key"].as_str().unwrap().as_bytes())
        .unwrap();
    assert!(!crate::tenants_as_root::isolation::memory_holds(child, &key[36..68]));
    assert_eq!(debugger::call(child, libc::SYS_accept4, &[], |_| [0; 5]), Err(Signal::SIGSYS));
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_tenants_worker_never_sees_anothers_challenge() {
    let authority = Authority::start(json!({}));
    let mut setup = authority.setup(&["blue.test"], "tenant = 'blue'\n[[tenant]]\nname = 'blue'\nuser = 61202");
    setup.add_tenant("red", 61_203, "");
    authority.behave(|path| if path.starts_with("/chalZ") { Conduct::Silent } else { Conduct::Honest });
    let server = setup.start();
    wait_until("the challenge", || authority.count("/chalZ") == 1);
    let record: serde_json::Value =
        serde_json::from_slice(&fs::read(state_file(&server, "vhosts/blue.test@blue.json")).unwrap()).unwrap();
    let authorization = record["pending"]["challenges"][0]["authorization"].as_str().unwrap().as_bytes();
    let holds = |tenant| crate::tenants_as_root::isolation::memory_holds(server.worker_of(tenant), authorization);
    assert_eq!([holds("blue"), holds("red")], [true, false]);
}

#[test]
fn names_that_no_authority_would_certify_are_refused_with_the_cure() {
    for (name, cure) in [
        ("*.b.test", "one by one"),
        ("b.localhost", "taberna serve DIR"),
        ("printer", "not a public name"),
        ("10.0.0.1", "private address"),
        ("fd00::1", "private address"),
        ("198.51.100.1", "[server.redirect]"),
    ] {
        let mut setup = Setup::new();
        setup.blocks += &format!("[[vhost]]\nserver_names = ['{name}']\ndocument_root = 'www'\ntls.acme = true\n");
        assert_contains(exits_with(1, &mut setup.taberna(&["check"])), cure);
    }
    assert_contains(exits_with(2, &mut Setup::new().taberna(&["init", "localhost"])), "not a public name");
}

#[test]
#[ignore = "needs root and pebble; run tests/run"]
fn a_name_that_its_caa_records_forbid_is_explained_and_keeps_no_other_from_its_certificate() {
    let authority = Authority::start(json!({}));
    let has_refused = std::sync::atomic::AtomicBool::new(false);
    // pebble looks at no CAA record. An authority that has proved a name earlier does so at this step.
    let refusal = json!({"type": "urn:ietf:params:acme:error:caa", "status": 403, "detail": "CAA forbids shut.test"});
    authority.behave(move |path| {
        match path.starts_with("/finalize-order") && !has_refused.swap(true, std::sync::atomic::Ordering::Relaxed) {
            true => response("403 Forbidden", "", &refusal.to_string()),
            false => Conduct::Honest,
        }
    });
    let server = authority.setup(&["site.test", "shut.test"], "").start();
    let error = await_error(&server, "site.test");
    assert!(error.starts_with("shut.test: ") && error.ends_with("to the domain's CAA records"), "{error}");
    authority.await_certificate("site.test");
    assert!(authority.client("shut.test").connect(H2).is_err() && authority.count("/order-plz") == 2);
}
