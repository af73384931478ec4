//! Flags, exit codes, `serve` and `check`.

use taberna_tests::tools::{exits_with, succeed};
use taberna_tests::*;

#[test]
fn the_version_and_the_status_name_the_same_release_and_commit() {
    let server = Setup::new().start();
    let printed = succeed(&mut server.taberna(&["--version"]));
    let words: Vec<&str> = printed.split([' ', '(', ')', '\n']).filter(|word| !word.is_empty()).collect();
    let is_checkout = tools::repository().join(".git").exists();
    let expected = match words[..] {
        ["taberna", release, "commit", commit] if is_checkout => {
            assert!(commit.len() >= 7 && commit.bytes().all(|byte| byte.is_ascii_hexdigit()), "{printed}");
            format!(" {release}+g{commit}.")
        }
        ["taberna", release] if !is_checkout => format!(" {release}+"),
        _ => panic!("{printed}"),
    };
    assert_contains(server.run_command("status"), expected);
}

#[test]
fn the_go_servers_flags_work_and_bad_usage_exits_2() {
    let setup = Setup::new();
    for flag in ["--version", "-version"] {
        assert!(succeed(&mut setup.taberna(&[flag])).starts_with("taberna 0."));
    }
    for arguments in [
        &["-config", "gone.toml"][..],
        &["-config=gone.toml"],
        &["-c", "gone.toml"],
        &["--config=gone.toml", "check"],
        &["check", "-config", "gone.toml"],
    ] {
        assert_contains(
            exits_with(1, &mut setup.taberna(arguments)),
            "cannot read the configuration \"gone.toml\": No such file",
        );
    }
    for arguments in [
        &["--bogus"][..],
        &["bogus"],
        &["serve", "--cert", "x"],
        &["serve", "--listen", "x:y"],
        &["delta", "a", "b"],
        &["completions", "x"],
    ] {
        exits_with(2, &mut setup.taberna(arguments));
    }
    assert_contains(exits_with(1, setup.taberna(&[]).current_dir(setup.path("www"))), "taberna serve DIR");
    assert_contains(succeed(&mut setup.taberna(&["completions", "bash"])), "compress");
    assert_contains(exits_with(1, &mut setup.taberna(&["status"])), "taberna is not running");
}

#[test]
fn serve_needs_no_configuration_or_root_and_reuses_its_certificate() {
    let mut setup = Setup::new();
    setup.put("sub/file", "x");
    let command = setup.without_root(&["serve", "www", "--listen", "127.0.0.1:0"]);
    let mut server = setup.launch(command);
    wait_until("the announcement", || server.read("stdout").contains("curl --cacert"));
    assert_contains(server.read("stdout"), server.url("/"));

    let certificate = server.read("state/taberna/localhost.crt");
    let mut roots = rustls::RootCertStore::empty();
    roots
        .add(taberna_worker::testing::pem::extract_certificates(certificate.as_bytes()).unwrap().remove(0).into())
        .unwrap();
    let mut target = server.target();
    let verifier =
        rustls::client::WebPkiServerVerifier::builder_with_provider(roots.into(), target.tls.crypto_provider().clone());
    target.tls.dangerous().set_certificate_verifier(verifier.build().unwrap());
    for protocol in ALL {
        let listing = target.connect(protocol).unwrap().get(Request::get("/sub/").host("any.example"));
        assert_contains(listing.text(), "href=\"file\"");
        assert_eq!([listing.header("strict-transport-security"), listing.header("content-security-policy")], ["", ""]);
    }
    // A second one finds the port taken, after it has looked for a certificate.
    assert_contains(
        exits_with(1, &mut server.taberna(&["serve", "www", "--listen", &server.address.to_string()])),
        "in use",
    );
    assert_eq!(server.read("state/taberna/localhost.crt"), certificate);
    server.stop();
}

#[test]
#[ignore = "needs root and curl; run tests/run"]
fn as_root_serve_takes_the_uid_of_a_private_folders_owner_and_its_curl_line_works() {
    tools::require_root();
    for (owner, listen) in [(61_002, "127.0.0.1:0"), (0, "127.0.0.7:0")] {
        let setup = Setup::new();
        std::os::unix::fs::chown(setup.path("www"), Some(owner), None).unwrap();
        setup.chmod("www", 0o700);
        let command = setup.taberna(&["serve", "www", "--listen", listen]);
        let server = setup.launch(command);
        let printed = wait_for("the announcement", || Some(server.read("stdout")).filter(|text| text.contains("curl")));
        assert_contains(&printed, format!("(uid {owner})"));
        assert!(server.master().with_descendants()[1].status("Uid").starts_with(&format!("{owner}\t")));
        assert_eq!(succeed(tools::external("sh").args(["-c", printed.lines().nth(1).unwrap()])), super::HOME);
    }
}

#[test]
fn check_describes_a_sound_configuration_beside_a_running_server() {
    let mut server = Setup::new().start();
    let address = server.address;
    server.set("listen", format!("['{address}']"));
    server.set("access_log", "'new.log'");
    let report = succeed(&mut server.taberna(&["check"]));
    for expected in ["vhost localhost a.test 127.0.0.1", "/www", "expires 2099-01-01", "landlock-files", "seccomp"] {
        assert_contains(&report, expected);
    }
    assert!(!server.path("new.log").exists());
    assert_eq!(server.get(H3, "/").status, 200);
}

#[test]
fn check_reports_every_fault() {
    let mut setup = Setup::new().with("idle_timout", "'1s'").with("error_log", "'no/such/folder'");
    setup.add_site("rootless.test", "");
    std::fs::remove_dir_all(setup.path("rootless.test")).unwrap();
    setup.write("site.key", pki::issue(&["other"]).key.serialize_pem());
    let report = exits_with(1, &mut setup.taberna(&["check"]));
    for expected in
        ["did you mean idle_timeout?", "cannot open log", "of vhost rootless.test: No such file", "does not match"]
    {
        assert_contains(&report, expected);
    }
}

#[test]
fn serve_suits_development_also_over_plain_http() {
    let setup = Setup::new();
    setup.put("404.html", "our own");
    let command = setup.taberna(&["serve", "www", "--http", "--port", "0", "--spa"]);
    let server = setup.launch(command);
    let printed = wait_for("the announcement", || Some(server.read("stdout")).filter(|text| text.contains("curl")));
    assert_contains(&printed, format!("at http://localhost:{}/\n", server.address.port()));
    assert!(!printed.contains("Other machines"));
    let mut connection = server.target().plain();
    let page = connection.get(Request::page("/deep/link"));
    assert_eq!(
        [page.text(), page.header("cache-control"), page.header("x-frame-options")],
        [super::HOME, "no-cache", "SAMEORIGIN"]
    );
    assert_eq!(connection.get("/missing.js").text(), "our own");
}

#[test]
#[ignore = "needs root and curl; run tests/run"]
fn as_root_serve_on_every_interface_says_so_and_each_url_that_it_prints_is_trusted() {
    link::isolate();
    let setup = Setup::new();
    let command = setup.taberna(&["serve", "www", "--listen", "3000"]);
    let server = setup.launch(command);
    let printed = wait_for("the announcement", || Some(server.read("stdout")).filter(|text| text.contains("curl")));
    assert_contains(&printed, "Other machines can reach this");
    for url in ["https://localhost:3000/".to_owned(), format!("https://{}:3000/", link::NEAR)] {
        assert_contains(&printed, &url);
        let mut curl = tools::external("curl");
        curl.args(["-sS", "--noproxy", "*", &url, "--cacert"]).arg(server.path("state/taberna/localhost.crt"));
        assert_eq!(succeed(&mut curl), super::HOME);
    }
}

#[test]
fn init_adds_a_file_to_a_folder_that_is_included() {
    let setup = Setup::new();
    setup.write("etc/main.toml", "include = ['sites.d/*.toml']\n[server]\nlisten = ['127.0.0.1:0']\nacme = { ca_file = 'ca.pem', state_dir = 'kept' }\n");
    setup.put("404.html", "");
    let init =
        |name| setup.taberna(&["init", name, "--root", "www", "--email", "me@b.test", "--config", "etc/main.toml"]);
    let printed = succeed(&mut init("Bücher.test"));
    assert!(
        printed.contains("taberna reload --config etc/main.toml") && printed.contains("email = \"me@b.test\""),
        "{printed}"
    );
    assert_contains(setup.read("etc/sites.d/xn--bcher-kva.test.toml"), "error_pages = { 404 = \"/404.html\" }");
    assert_contains(exits_with(1, &mut init("bücher.test")), "has a vhost for xn--bcher-kva.test already");
    assert_contains(succeed(&mut setup.taberna(&["check", "--config", "etc/main.toml"])), "the configuration is ok\n");
}

#[test]
fn plain_http_to_the_tls_port_is_told_to_use_https() {
    let response = Setup::new().start().target().plain().get("/");
    assert_eq!((response.status, response.text().ends_with("with https://\n")), (400, true));
}

#[test]
fn on_a_terminal_serve_logs_each_request_in_a_short_line() {
    let mut setup = Setup::new();
    let terminal = nix::pty::openpty(None, None).unwrap();
    let mut command = setup.without_root(&["serve", "www", "--http", "--listen", "127.0.0.1:0"]);
    let _server =
        tools::Background(command.stdout(terminal.slave.try_clone().unwrap()).stderr(terminal.slave).spawn().unwrap());
    let mut screen = std::fs::File::from(terminal.master);
    let mut copy = std::fs::File::create(setup.path("screen")).unwrap();
    std::thread::spawn(move || std::io::copy(&mut screen, &mut copy));
    let line_with = |text: &str| {
        wait_for(text, || {
            setup
                .read("screen")
                .split_inclusive('\n')
                .find(|line| line.contains(text) && line.ends_with('\n'))
                .map(str::to_owned)
        })
    };
    let port = line_with("curl http://localhost:").split([':', '/']).find_map(|part| part.parse().ok()).unwrap();
    assert_eq!(Target::new(([127, 0, 0, 1], port).into(), "localhost").plain().get("/missing").status, 404);
    let line = line_with("/missing");
    assert!(line.starts_with("404 GET /missing  (14 bytes, ") && line.ends_with(" ms, HTTP/1.1)\r\n"), "{line}");
}

#[test]
fn check_warns_of_a_key_that_any_vhost_with_that_root_would_serve() {
    let mut setup = Setup::new().with_vhost("dotfiles = true");
    setup.install("www/.private/other", &pki::issue(&["other.test"]));
    setup.blocks = "[[vhost]]\nserver_names = ['other.test']\ndocument_root = 'www'\n\
                    tls = { cert = 'www/.private/other.crt', key = 'www/.private/other.key' }\n"
        .into();
    assert_contains(setup.check(), "other.key\" lies inside the document_root of vhost localhost");
}
