//! The headers that every response has, and media types.

use taberna_tests::*;

#[test]
fn security_headers_go_on_errors_too_and_hsts_only_on_real_names() {
    let server =
        Setup::new().with("security.frame_options", "''").with("security.permissions_policy", "'camera=()'").start();
    for mut connection in server.connections() {
        for request in [
            Request::get("/"),
            Request::get("/missing"),
            Request::new("POST", "/"),
            Request::get("/%zz"),
            Request::get("/").host("other.test"),
        ] {
            let response = connection.get(request);
            for (name, value) in [
                ("x-content-type-options", "nosniff"),
                ("content-security-policy", "default-src 'self'"),
                ("referrer-policy", "strict-origin-when-cross-origin"),
                ("permissions-policy", "camera=()"),
                ("x-frame-options", ""),
            ] {
                assert_eq!(response.header(name), value, "{} {name}", response.status);
            }
            httpdate::parse_http_date(&response.header("date")).unwrap();
            let alt_svc = if connection.protocol == H3 {
                String::new()
            } else {
                format!("h3=\":{}\"; ma=86400", server.address.port())
            };
            assert_eq!(response.header("alt-svc"), alt_svc);
        }
        for (host, hsts) in
            [("a.test", "max-age=63072000; includeSubDomains; preload"), ("localhost", ""), ("127.0.0.1", "")]
        {
            assert_eq!(
                connection.get(Request::get("/").host(host)).header("strict-transport-security"),
                hsts,
                "{host}"
            );
        }
    }
}

#[test]
fn successes_are_cacheable_and_errors_are_not() {
    let server =
        Setup::new().with_vhost("cache_max_age = '1h30m'\ncache_status = true").with("alt_svc_port", 443).start();
    for mut connection in server.connections() {
        let page = connection.get("/");
        let not_modified = connection.get(Request::get("/").with("if-none-match", &page.header("etag")));
        let headers =
            |response: &Response| (response.status, response.header("cache-control"), response.header("cache-status"));
        assert_eq!(headers(&page), (200, "public, max-age=5400".into(), "taberna; fwd=miss".into()));
        assert_eq!(headers(&not_modified), (304, "public, max-age=5400".into(), String::new()));
        assert_eq!(headers(&connection.get("/missing")), (404, "no-store".into(), String::new()));
    }
    assert_contains(server.get(H1, "/").header("alt-svc"), "h3=\":443\"");
}

#[test]
fn types_come_from_the_built_in_table_under_the_operators_own() {
    let setup = Setup::new().with("mime_types", "'mime.types'");
    setup.write("mime.types", "\u{feff}# ours\r\ntext/x-recipe rcp\r\napplication/x-picture  PNG ");
    let server = setup.start();
    for (name, expected) in [
        ("a.HTML", "text/html; charset=utf-8"),
        ("a.mjs", "text/javascript; charset=utf-8"),
        ("a.wasm", "application/wasm"),
        ("a.tar.gz", "application/gzip"),
        ("a.unheard-of", "application/octet-stream"),
        ("html", "application/octet-stream"),
        ("a.rcp", "text/x-recipe; charset=utf-8"),
        ("a.png", "application/x-picture"),
    ] {
        server.put(name, [0x1f, 0x8b]);
        let response = server.get(H3, Request::get(&format!("/{name}")).with("accept-encoding", "gzip"));
        assert_eq!(
            (&*response.header("content-type"), &*response.header("content-encoding")),
            (expected, ""),
            "{name}"
        );
    }
}
