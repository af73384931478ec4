//! What `check` and start-up say about a site's files.

use taberna_tests::*;

#[test]
fn check_names_the_page_and_the_cause_and_its_lines_end_the_warning() {
    for (files, cause, cure) in [
        (
            &[("a/b.html", "<style>p{}</style>")][..],
            "\"/a/b.html\" has a <style> element",
            "style-src 'self' 'unsafe-inline'",
        ),
        (
            &[("index.html", "<script>go()</script>")],
            "\"/index.html\" has an inline <script>",
            "script-src 'self' 'unsafe-inline'",
        ),
        (&[("index.html", "<img src='data:image/png;base64,AA'>")], "has a data: image", "img-src 'self' data:"),
        (
            &[
                ("index.html", "<link rel=stylesheet href=css/a.css>"),
                ("css/a.css", "p{mask:url('data:image/svg+xml,x')}"),
            ],
            "\"/index.html\" uses \"/css/a.css\", which has a data: image",
            "img-src 'self' data:",
        ),
        (&[("a.wasm", "")], "\"/a.wasm\", which is WebAssembly", "script-src 'self' 'wasm-unsafe-eval'"),
        (
            &[("index.html", "<iframe src=/demo.html></iframe>")],
            "has a frame of the same site",
            "frame_options = \"SAMEORIGIN\"",
        ),
        (
            &[("index.html", "<script src=https://cdn.test/a.js></script>")],
            "loads a script from https://cdn.test",
            "'self' https://cdn.test",
        ),
    ] {
        let mut setup = Setup::new();
        assert!(!setup.check().contains("warning"));
        files.iter().for_each(|(name, text)| drop(setup.put(name, text)));
        let report = setup.check();
        assert_contains(&report, cause);
        setup.vhost = Some(tools::lines_to_paste(&report));
        assert_contains(setup.vhost.as_ref().unwrap(), cure);
        assert!(!setup.check().contains("warning"), "{cause}");
    }
}

#[test]
fn start_up_warns_once_and_the_default_stays() {
    let setup = Setup::new().with("process.workers", 3);
    setup.put("index.html", "<script>go()</script>");
    setup.put("large.css", vec![b' '; 50_000]);
    let mut server = setup.start();
    server.await_log("has an inline <script>", 1);
    assert_eq!(server.get(H2, "/").header("content-security-policy"), "default-src 'self'");
    server.run_command("reload");
    server.stop();
    let log = server.error_log();
    assert!(log.matches("browsers will block").count() == 1 && !log.contains("sidecars"), "{log}");
    assert_contains(log, "content_security_policy = ");
}

#[test]
fn check_points_out_missing_pages_netlifys_files_and_missing_sidecars() {
    let setup =
        Setup::new().with_vhost("fallback = '/app.html'\nerror_pages = { 404 = '/404.html', 403 = '/index.html' }");
    for name in ["_redirects", "_headers", "small.js", "locked.css"] {
        setup.put(name, "/a /b");
    }
    setup.chmod("www/locked.css", 0o000);
    setup.put("js/large.js", vec![b' '; 50_000]);
    setup.put("large.png", vec![b' '; 90_000]);
    let report = setup.check();
    for expected in [
        "cannot serve its fallback, \"/app.html\": it is missing",
        "cannot serve its page for status 404, \"/404.html\"",
        "does not read \"/_redirects\", and serves it to anyone",
        "does not read \"/_headers\"",
        "cannot serve \"/locked.css\": Permission denied",
        "1 sizeable text file(s), such as \"/js/large.js\", have no sidecars",
        "with 6 warnings",
    ] {
        assert_contains(&report, expected);
    }
    setup.chmod("www/locked.css", 0o644);
    tools::succeed(&mut setup.taberna(&["compress", "www"]));
    assert!(!setup.check().contains("sidecars"));
}

#[test]
fn the_look_at_a_site_ends_however_large_or_circular_it_is() {
    let setup = Setup::new();
    ["www/a", "www/b"].into_iter().for_each(|link| setup.link(link, "."));
    assert!(!setup.check().contains("warning"));
    // Gigabytes to parse, on no disk.
    let page = setup.put("0/0.html", "<p a=b>".repeat(150_000));
    for folder in 1..20 {
        setup.put(&format!("{folder}/index.html"), "");
        (0..1000).for_each(|file| std::fs::hard_link(&page, setup.path(&format!("www/{folder}/{file}.html"))).unwrap());
    }
    assert_contains(setup.check(), "there was time to look at only");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_a_site_is_inspected_with_its_tenants_rights_and_never_by_the_master() {
    tools::require_root();
    let mut setup = Setup::new();
    setup.add_tenant("blue", 61_120, "");
    setup.write("blue.test/page.html", "<style>p{}</style>");
    setup.write("blue.test/roots.html", "<script>go()</script>");
    setup.chmod("blue.test/roots.html", 0o600);
    let report = setup.check();
    assert!(report.contains("\"/page.html\" has a <style>") && !report.contains("inline <script>"), "{report}");
}

#[test]
fn check_follows_redirects_through_those_that_files_cause() {
    for (redirects, is_loop) in [
        ("'/app/*' = '/app'", true),
        ("'/app/' = '/old', '/old' = '/app'", true),
        ("'/about' = '/about/'", true),
        ("'/old/*' = '/app'", false),
    ] {
        let setup = Setup::new().with_vhost(&format!("clean_urls = true\nredirects = {{ {redirects} }}"));
        setup.put("app/index.html", "");
        setup.put("about.html", "");
        assert_eq!(setup.check().contains("is a loop"), is_loop, "{redirects}");
    }
}

#[test]
fn a_long_script_is_searched_to_its_end_and_a_long_page_is_named() {
    let setup = Setup::new();
    setup.put("app.js", " ".repeat((2 << 20) - 1030) + "WebAssembly.instantiate(");
    setup.put("long.html", " ".repeat(2 << 20));
    let report = setup.check();
    assert_contains(&report, "'wasm-unsafe-eval'");
    assert_contains(&report, "try \"/long.html\" in a browser");
}

#[test]
#[ignore = "needs root; run tests/run"]
fn as_root_no_page_costs_a_small_tenant_its_worker() {
    tools::require_root();
    let mut setup = Setup::new();
    setup.add_tenant("small", 61_171, "memory_limit = '16MiB'");
    let utf16 = "\u{feff}<style>p{}</style>".encode_utf16().chain(vec![32; 500_000]).flat_map(u16::to_le_bytes);
    setup.write("small.test/wide.html", utf16.collect::<Vec<u8>>());
    setup.write("small.test/controls.html", vec![1; 1 << 20]);
    setup.write("small.test/attributes.html", (0..200_000).fold("<p".to_owned(), |tag, n| tag + &format!(" {n:x}")));
    assert_contains(setup.check(), "\"/wide.html\" has a <style> element");
}
