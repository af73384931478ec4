//! `.br`, `.zst` and `.gz` sidecars.

use std::time::{Duration, UNIX_EPOCH};

use taberna_tests::server::set_mtime;
use taberna_tests::*;

use super::{decode, encode, let_a_millisecond_pass};

const TEXT: &[u8] = b"body { color: rebeccapurple } body { color: rebeccapurple }";

fn put_all(setup: &Setup, name: &str) {
    setup.put(name, TEXT);
    for (suffix, coding) in [("br", "br"), ("zst", "zstd"), ("gz", "gzip")] {
        setup.put(&format!("{name}.{suffix}"), encode(coding, TEXT));
    }
}

fn accepting(path: &str, codings: &str) -> Request {
    Request::get(path).with("accept-encoding", codings)
}

#[test]
fn the_highest_q_wins_and_ties_go_to_br_zstd_gzip() {
    let server = Setup::new().start();
    put_all(&server, "a.css");
    for mut connection in server.connections() {
        let mut etags = std::collections::BTreeMap::new();
        for (accepted, coding) in [
            ("gzip, zstd, br", "br"),
            ("gzip, zstd", "zstd"),
            ("GZIP", "gzip"),
            ("br;q=0.5, gzip;q=0.8", "gzip"),
            ("*", "br"),
            ("*, br;q=0", "zstd"),
            ("identity, gzip;q=0.5", ""),
            ("deflate", ""),
            ("br;q=0", ""),
            ("", ""),
        ] {
            let response = connection.get(accepting("/a.css", accepted));
            assert_eq!((&*response.header("content-encoding"), &*decode(&response)), (coding, TEXT), "{accepted}");
            assert_eq!(
                [response.header("content-type"), response.header("vary")],
                ["text/css; charset=utf-8", "Accept-Encoding"]
            );
            assert_eq!(response.digest(), digest_field(&response.body));
            etags.insert(response.header("etag"), coding);
        }
        assert_eq!(etags.len(), 4, "each coding has its own ETag");
        assert_eq!(connection.get("/a.css").body, TEXT);
        assert_eq!(
            ["*;q=0", "identity;q=0, deflate"].map(|accepted| connection.get(accepting("/a.css", accepted)).status),
            [406, 406]
        );
        assert_eq!(connection.get("/").header("vary"), "Accept-Encoding");
    }
}

#[test]
fn head_ranges_and_validators_are_of_the_chosen_representation() {
    let server = Setup::new().with_vhost("cache_max_age = '1h'").start();
    put_all(&server, "sub/index.html");
    let gzipped = encode("gzip", TEXT);
    for mut connection in server.connections() {
        let head = connection.get(Request::new("HEAD", "/sub/").with("accept-encoding", "gzip"));
        assert_eq!(
            [head.header("content-length"), head.header("content-encoding")],
            [gzipped.len().to_string(), "gzip".into()]
        );

        let part = connection.get(accepting("/sub/", "gzip").with("range", "bytes=0-9"));
        assert_eq!(
            (&part.body[..], part.header("content-range")),
            (&gzipped[..10], format!("bytes 0-9/{}", gzipped.len()))
        );
        let same = connection.get(accepting("/sub/", "gzip").with("if-none-match", &head.header("etag")));
        assert_eq!((part.status, same.status), (206, 304));
        for (response, name) in [&part, &same]
            .into_iter()
            .flat_map(|response| ["vary", "etag", "cache-control"].map(|name| (response, name)))
        {
            assert_eq!(response.header(name), head.header(name), "{name}");
        }
        assert_eq!(connection.get(accepting("/sub/", "br").with("if-none-match", &head.header("etag"))).status, 200);

        let refused = connection.get(accepting("/sub/", "gzip").with("range", "bytes=999-"));
        assert_eq!(
            (refused.status, &*refused.header("content-encoding"), &*refused.header("cache-control")),
            (416, "", "no-store")
        );
    }
}

#[test]
fn a_sidecar_is_stale_only_if_it_is_from_an_earlier_whole_second() {
    let server = Setup::new().start();
    let at = |millis: u64| UNIX_EPOCH + Duration::from_millis(1_000_000_000_000 + millis);
    for mut connection in server.connections() {
        set_mtime(&server.put("a.css", TEXT), at(900));
        set_mtime(&server.put("a.css.br", encode("br", TEXT)), at(0));
        let_a_millisecond_pass();
        assert_eq!(connection.get(accepting("/a.css", "br")).header("content-encoding"), "br");
        server.put("a.css", "edited");
        let_a_millisecond_pass();
        assert_eq!(connection.get(accepting("/a.css", "br")).text(), "edited");
    }
}

#[test]
fn a_broken_sidecar_is_skipped_with_one_warning_and_an_orphan_serves_nothing() {
    let mut server = Setup::new().start();
    server.put("a.css", TEXT);
    server.put("a.css.gz", "not gzip");
    server.put("a.css.br", "");
    let mut wide = zstd::Encoder::new(Vec::new(), 1).unwrap();
    wide.window_log(24).unwrap();
    std::io::Write::write_all(&mut wide, TEXT).unwrap();
    server.put("a.css.zst", wide.finish().unwrap());
    server.put("orphan.css.gz", encode("gzip", TEXT));
    for mut connection in (0..4).flat_map(|_| server.connections()) {
        assert_eq!(connection.get(accepting("/a.css", "br, zstd, gzip")).body, TEXT);
        assert_eq!(connection.get(accepting("/orphan.css", "gzip")).status, 404);
    }
    server.stop();
    assert_eq!(["a.css.gz", "a.css.br", "a.css.zst"].map(|name| server.error_log().matches(name).count()), [1; 3]);
}
