//! Header rules, clean URLs, the single-page fallback, error pages, and allow and deny lists.

use taberna_tests::*;

#[test]
fn every_matching_rule_applies_and_the_later_one_wins() {
    let rules = "cache_max_age = '1m'\nfallback = '/index.html'\nsecurity = { frame_options = 'SAMEORIGIN', hsts = '' }\n\
        [[vhost.headers]]\npath = '/assets/**'\nset = { Cache-Control = 'immutable', Access-Control-Allow-Origin = '*', X-A = '1' }\n\
        [[vhost.headers]]\npath = '/assets/*.css'\nset = { X-A = '2', Content-Security-Policy = '', Vary = 'Origin' }\n\
        [[vhost.headers]]\npath = '**/*.html'\nset = { Cache-Control = 'no-cache' }";
    let server = Setup::new().with_vhost(rules).start();
    ["assets/a.css", "assets/deep/b.css", "plain.txt"].into_iter().for_each(|name| drop(server.put(name, "x")));
    for mut connection in server.connections() {
        for (path, name, expected) in [
            ("/assets/a.css", "cache-control", "immutable"),
            ("/assets/a.css", "x-a", "2"),
            ("/assets/a.css", "content-security-policy", ""),
            ("/assets/a.css", "vary", "Accept-Encoding, Origin"),
            ("/assets/deep/b.css", "x-a", "1"),
            ("/%61ssets/../assets//deep/b.css", "x-a", "1"),
            ("/assets/gone.css", "cache-control", "no-store"),
            ("/assets/gone.css", "access-control-allow-origin", "*"),
            ("/", "cache-control", "no-cache"),
            ("/deep/link", "cache-control", "no-cache"),
            ("/plain.txt", "cache-control", "public, max-age=60"),
            ("/plain.txt", "x-frame-options", "SAMEORIGIN"),
            ("/plain.txt", "x-content-type-options", "nosniff"),
            ("/plain.txt", "strict-transport-security", ""),
        ] {
            assert_eq!(connection.get(Request::get(path).host("a.test")).header(name), expected, "{path} {name}");
        }
    }
}

#[test]
fn clean_urls_and_the_fallback_answer_only_what_is_missing() {
    let server = Setup::new().with_vhost("clean_urls = true\nfallback = '/app.html'").start();
    ["about.html", "app.html", "both", "both.html", "docs.html", "docs/x"]
        .into_iter()
        .for_each(|name| drop(server.put(name, name)));
    for mut connection in server.connections() {
        for (path, file) in [
            ("/about", "about.html"),
            ("/both", "both"),
            ("/docs", "docs.html"),
            ("/users/7", "app.html"),
            ("/v1.2/users/", "app.html"),
        ] {
            let response = connection.get(path);
            assert_eq!((response.status, &*response.text()), (200, file), "{path}");
        }
        assert_contains(connection.get("/about").header("content-type"), "text/html");
        assert_eq!(["/app.js", "/.git/HEAD", "/.well-known/x"].map(|path| connection.get(path).status), [404; 3]);
    }
}

#[test]
fn error_pages_keep_their_status() {
    let server = Setup::new().with_vhost("error_pages = { 404 = '/404.html', 403 = '/gone.html' }").start();
    server.put("404.html", "<p>lost");
    server.put("bare/file", "");
    for mut connection in server.connections() {
        let response = connection.get(Request::get("/missing").with("range", "bytes=0-1").with("if-none-match", "*"));
        assert_eq!(
            (response.status, &*response.text(), &*response.header("cache-control")),
            (404, "<p>lost", "no-store")
        );
        assert_contains(response.header("content-type"), "text/html");
        assert_eq!(connection.get(Request::new("HEAD", "/missing")).header("content-length"), "7");
        assert_eq!(connection.get("/bare/").text(), "403 Forbidden\n");
    }
}

#[test]
fn deny_wins_over_allow_and_both_see_the_forwarded_client() {
    let lists = "allow = ['127.0.1.0/24', '192.0.2.1']\ndeny = ['127.0.1.66']\ncache_max_age = '1m'";
    let server = Setup::new().with_vhost(lists).with("trusted_proxies", "['127.0.0.2']").start();
    for protocol in ALL {
        let get = |source: &str| {
            server
                .target()
                .from_address(source)
                .connect(protocol)
                .unwrap()
                .get(Request::get("/").with("x-forwarded-for", "192.0.2.1"))
        };
        assert_eq!(
            ["127.0.1.5", "127.0.1.66", "127.0.0.3", "127.0.0.2"].map(|source| get(source).status),
            [200, 403, 403, 200]
        );
        assert_eq!(get("127.0.1.5").header("cache-control"), "private, max-age=60");
    }
}
