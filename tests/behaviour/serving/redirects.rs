//! `redirects` and `redirect_to`.

use taberna_tests::tools::exits_with;
use taberna_tests::*;

fn redirecting(name: &str, lines: &str) -> String {
    format!("[[vhost]]\nserver_names = ['{name}']\ntls = {{ cert = 'www.crt', key = 'www.key' }}\n{lines}\n")
}

#[test]
fn redirects_come_before_files_the_exact_path_first_and_then_the_longest_prefix() {
    let table = "[vhost.redirects]\n'/old' = '/new'\n'/docs/*' = '/manual/*'\n'/docs/api/*' = 'https://api.test/v2/*'\n\
                 '/docs/api/faq' = '/faq#top'\n'/sale' = { to = 'https://shop.test/?from=us', status = 302 }\n\
                 '/café/*' = '/menu'\n'/form' = { to = '/f', status = 308 }\n'/go*' = '/*'";
    let server = Setup::new().with_vhost(table).start();
    ["old", "older", "docs/file"].into_iter().for_each(|name| drop(server.put(name, name)));
    for mut connection in server.connections() {
        for (path, status, location) in [
            ("/old", 301, "/new"),
            ("//x/../%6fld?a=1&b", 301, "/new?a=1&b"),
            ("/older", 200, ""),
            ("/docs/", 301, "/manual/"),
            ("/docs/file?q", 301, "/manual/file?q"),
            ("/docs/a%20b/c%2Fd%3F", 301, "/manual/a%20b/c%2Fd%3F"),
            ("/docs/api/x", 301, "https://api.test/v2/x"),
            ("/docs/api/faq?q", 301, "/faq?q#top"),
            ("/sale?q", 302, "https://shop.test/?from=us&q"),
            ("/caf%C3%A9/x", 301, "/menu"),
            ("/go/evil.test", 301, "/evil.test"),
            ("/go//evil.test", 301, "/evil.test"),
            ("/go\\evil.test", 301, "/%5Cevil.test"),
            ("/go%2Fevil.test", 301, "/%2Fevil.test"),
            ("/go%0d%0ax:y", 301, "/%0D%0Ax:y"),
        ] {
            let response = connection.get(path);
            assert_eq!((response.status, &*response.header("location")), (status, location), "{path}");
        }
        assert_eq!(connection.get(Request::new("POST", "/form")).status, 308);
    }
}

#[test]
fn redirect_to_sends_a_whole_vhost_elsewhere_with_its_path_and_query() {
    let mut setup = Setup::new().with("redirect.enabled", true).with("redirect.listen", "['127.0.0.1:0']");
    setup.install("www", &pki::issue(&["www.a.test"]));
    setup.blocks =
        redirecting("www.a.test", "redirect_to = 'https://A.test/'\nredirects = { '/feed' = 'https://b.test/rss' }");
    assert_contains(setup.check(), "redirects to https://a.test\n");
    let server = setup.start();
    for protocol in ALL {
        let mut connection = server.target_for("www.a.test").connect(protocol).unwrap();
        for (path, location) in [
            ("/", "https://a.test/"),
            ("/a%2Fb/%zz?c=d", "https://a.test/a%2Fb/%zz?c=d"),
            ("//evil.test/\\", "https://a.test//evil.test/%5C"),
            ("/feed", "https://b.test/rss"),
        ] {
            let response = connection.get(path);
            assert_eq!((response.status, &*response.header("location")), (301, location));
            assert_contains(response.header("strict-transport-security"), "max-age");
        }
    }
    // An authority follows it to the vhost that has the files.
    let challenge = Target::new(server.listener("redirect"), "www.a.test").plain().get("/.well-known/acme-challenge/t");
    assert_eq!(challenge.status, 301);
}

#[test]
fn check_finds_loops_within_a_vhost_and_across_vhosts() {
    let mut setup = Setup::new();
    setup.install("www", &pki::issue(&["www.a.test", "*.b.test"]));
    for (table, other, expected) in [
        ("{ '/a' = '/a?x' }", "", "/a -> /a?x -> /a?x"),
        ("{ '/a' = '/b', '/b' = 'https://a.test/a' }", "", "/a -> /b -> https://a.test/a"),
        ("{ '/docs/*' = '/docs/v2/*' }", "", "/docs/ -> /docs/v2/ -> /docs/v2/v2/"),
        ("{ '/*' = '/index.html' }", "", "/ -> /index.html -> /index.html"),
        (
            "{ '/x/*' = 'https://www.a.test/x/*' }",
            "redirect_to = 'https://a.test'",
            "/x/ -> https://www.a.test/x/ -> https://a.test/x/",
        ),
        ("{}", "redirect_to = 'https://www.a.test'", "/ -> https://www.a.test/"),
    ] {
        setup.vhost = Some(format!("redirects = {table}"));
        setup.blocks = if other.is_empty() { String::new() } else { redirecting("www.a.test", other) };
        assert_contains(exits_with(1, &mut setup.taberna(&["check"])), format!("its redirects loop: {expected}"));
    }

    setup.vhost = Some("redirects = { '/a' = '/b', '/b' = '/c', '/p' = 'https://a.test:8/p' }".into());
    setup.blocks = redirecting("www.a.test", "redirect_to = 'https://a.test'");
    assert!(!setup.check().contains("loop"));
    setup.blocks = redirecting("*.b.test", "redirect_to = 'https://www.b.test'");
    assert_contains(setup.check(), "if that name leads to this server");

    setup.vhost = Some("clean_urls = true\nredirects = { '/dir/' = '/dir', '/about' = '/about/' }".into());
    setup.put("dir/index.html", "");
    setup.put("about.html", "");
    let report = setup.check();
    ["\"/dir/\" is a loop", "\"/about\" is a loop"].into_iter().for_each(|expected| assert_contains(&report, expected));
}
