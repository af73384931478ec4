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
                .with_source_address(source)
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

#[test]
fn a_browser_gets_the_app_for_any_route_and_a_missing_script_stays_missing() {
    let rules = "[[vhost.headers]]\npath = '/release/**'\nset = { Content-Type = 'application/zip', X-A = '1' }";
    let server = Setup::new().with_vhost(&format!("fallback = '/app.html'\n{rules}")).start();
    for name in ["app.html", "docs/a.png", "v1.2/a.png", "guide/index.html", "item/a/b", ".well-known/x/y"] {
        server.put(name, name);
    }
    for mut connection in server.connections() {
        for (path, otherwise) in [("/release/2.3.4", 404), ("/item/a%2Fb", 400), ("/app.js", 404)] {
            let page = connection.get(Request::page(path));
            assert_eq!((page.status, &*page.text()), (200, "app.html"), "{path}");
            assert_eq!(
                [page.header("vary"), page.header("content-type")],
                ["Accept-Encoding, Accept", "text/html; charset=utf-8"]
            );
            for accept in ["*/*", "text/*", "image/png,*/*;q=0.8", "text/html;q=0"] {
                let other = connection.get(Request::get(path).with("accept", accept));
                assert_eq!((other.status, &*other.header("vary")), (otherwise, "Accept"), "{path} {accept}");
            }
        }
        assert_eq!(connection.get(Request::page("/release/2.3.4")).header("x-a"), "1");
        for path in ["/docs", "/docs/", "/v1.2"] {
            assert_eq!(connection.get(path).text(), "app.html", "{path}");
        }
        assert_eq!(connection.get("/guide?a").header("location"), "/guide/?a");
        let statuses = ["/.env", "/.git/a%2Fb", "/.well-known/a.b", "/.well-known/x/", "/a%zz"];
        assert_eq!(statuses.map(|path| connection.get(Request::page(path)).status), [404, 400, 404, 403, 400]);
    }
    let mut server = server;
    server.vhost = Some("fallback = '/app.html'\ndir_listing = true".into());
    server.run_command("reload");
    assert_contains(server.get(H2, "/docs/").text(), "a.png");
}

#[test]
fn a_clean_url_loses_its_final_slash_unless_there_is_an_index_file() {
    let server = Setup::new().with_vhost("clean_urls = true\nfallback = '/index.html'").start();
    for name in ["about.html", "blog.html", "blog/post.html", "docs.html", "docs/index.html", "a b.html"] {
        server.put(name, name);
    }
    for mut connection in server.connections() {
        for (path, location) in [("/about/?q=1", "/about?q=1"), ("/blog/", "/blog"), ("//a%20b/", "/a%20b")] {
            let response = connection.get(path);
            assert_eq!((response.status, &*response.header("location")), (301, location));
            assert_eq!(connection.get(location).status, 200);
        }
        assert_eq!(["/docs/", "/other/"].map(|path| connection.get(path).text()), ["docs/index.html", "<h1>home</h1>"]);
    }
}

#[test]
fn an_error_page_gets_the_rules_of_its_own_file() {
    let lines = "error_pages = { 404 = '/404.html' }\n\
        [[vhost.headers]]\npath = '**/*.html'\nset = { Content-Security-Policy = 'loose', Content-Language = 'de', Cache-Control = 'max-age=9' }\n\
        [[vhost.headers]]\npath = '/api/**'\nset = { Access-Control-Allow-Origin = '*', Content-Type = 'application/json' }";
    let server = Setup::new().with_vhost(lines).start();
    server.put("404.html", "<p>lost");
    for mut connection in server.connections() {
        let response = connection.get(Request::page("/api/missing"));
        let names = [
            "content-security-policy",
            "content-language",
            "access-control-allow-origin",
            "content-type",
            "cache-control",
        ];
        assert_eq!(
            names.map(|name| response.header(name)),
            ["loose", "de", "*", "text/html; charset=utf-8", "no-store"]
        );
        assert_eq!(response.text(), "<p>lost");
    }
}

#[test]
fn without_an_error_page_a_browser_gets_ours_and_may_style_it() {
    let server =
        Setup::new().with("security.content_security_policy", "\"default-src 'none'; style-src 'self'\"").start();
    server.put("bare/file", "");
    for mut connection in server.connections() {
        for (request, status) in [
            (Request::page("/missing"), "404 Not Found"),
            (Request::page("/bare/"), "403 Forbidden"),
            (Request::page("/").host("unknown.test"), "421 Misdirected Request"),
        ] {
            let response = connection.get(request);
            let page = response.text();
            assert_contains(&page, format!("<h1>{status}</h1>"));
            assert_contains(response.header("content-type"), "text/html");
            let style = page.split_once("<style>").unwrap().1.split_once("</style>").unwrap().0;
            let hash = hash_field(style.as_bytes()).replace(':', "");
            assert_eq!(
                response.header("content-security-policy"),
                format!("default-src 'none'; style-src 'sha256-{hash}'")
            );
        }
        assert_eq!(connection.get(Request::get("/missing").with("accept", "*/*")).text(), "404 Not Found\n");
    }
}
