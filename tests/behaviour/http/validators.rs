//! ETag, Last-Modified and the five preconditions.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use taberna_tests::server::set_mtime;
use taberna_tests::*;

const EARLIER: &str = "Sat, 08 Sep 2001 01:46:40 GMT";
const MODIFIED: &str = "Sun, 09 Sep 2001 01:46:40 GMT";

#[test]
fn preconditions_are_evaluated_in_the_order_of_rfc_9110() {
    let server = Setup::new().start();
    set_mtime(&server.put("f", "0123456789"), UNIX_EPOCH + Duration::from_millis(1_000_000_000_500));
    for mut connection in server.connections() {
        let first = connection.get("/f");
        assert_eq!(first.header("last-modified"), MODIFIED);
        let (etag, weak) = (&*first.header("etag"), &*format!("W/{}", first.header("etag")));
        let listed = &*format!("\"a,b\", {etag}");
        let range = ("range", "bytes=0-1");
        let cases: &[(&[(&str, &str)], u16)] = &[
            (&[("if-match", etag)], 200),
            (&[("if-match", "*")], 200),
            (&[("if-match", weak)], 412),
            (&[("if-match", "\"other\"")], 412),
            (&[("if-unmodified-since", MODIFIED)], 200),
            (&[("if-unmodified-since", EARLIER)], 412),
            (&[("if-unmodified-since", "nonsense")], 200),
            (&[("if-match", etag), ("if-unmodified-since", EARLIER)], 200),
            (&[("if-none-match", etag)], 304),
            (&[("if-none-match", weak)], 304),
            (&[("if-none-match", listed)], 304),
            (&[("if-none-match", "\"other\""), ("if-none-match", etag)], 304),
            (&[("if-none-match", "*")], 304),
            (&[("if-none-match", "\"other\"")], 200),
            (&[("if-modified-since", MODIFIED)], 304),
            (&[("if-modified-since", "Sunday, 09-Sep-01 01:46:40 GMT")], 304),
            (&[("if-modified-since", "Sun Sep  9 01:46:40 2001")], 304),
            (&[("if-modified-since", EARLIER)], 200),
            (&[("if-none-match", "\"other\""), ("if-modified-since", MODIFIED)], 200),
            (&[("if-match", "\"other\""), ("if-none-match", etag)], 412),
            (&[("if-none-match", etag), range], 304),
            (&[("if-range", etag), range], 206),
            (&[("if-range", MODIFIED), range], 206),
            (&[("if-range", weak), range], 200),
            (&[("if-range", EARLIER), range], 200),
            (&[("if-range", "\"other\""), ("range", "bytes=99-")], 200),
        ];
        for (headers, expected) in cases {
            let response = connection
                .get(headers.iter().fold(Request::get("/f"), |request, (name, value)| request.with(name, value)));
            assert_eq!(response.status, *expected, "{:?} {headers:?}", connection.protocol);
            assert_eq!(response.header("etag") == etag, *expected != 412, "{headers:?}");
        }
        assert_eq!(connection.get(Request::get("/missing").with("if-match", "*")).status, 404);
    }
}

#[test]
fn a_replacement_with_the_same_size_and_mtime_is_not_a_304() {
    let server = Setup::new().start();
    for mut connection in server.connections() {
        set_mtime(&server.put("f", "first"), UNIX_EPOCH);
        super::let_a_millisecond_pass();
        let etag = connection.get("/f").header("etag");
        set_mtime(&server.put("f", "other"), UNIX_EPOCH);
        super::let_a_millisecond_pass();
        for (name, value) in [("if-none-match", &*etag), ("if-modified-since", "Thu, 01 Jan 1970 00:00:00 GMT")] {
            assert_eq!(connection.get(Request::get("/f").with(name, value)).text(), "other");
        }
    }
}

#[test]
fn etags_follow_the_content_up_to_16_mib_and_dates_are_never_in_the_future() {
    let server = Setup::new().start();
    let etag = |path: &str| server.get(H2, Request::new("HEAD", path)).header("etag");
    for (size, agree) in [(16 << 20, true), ((16 << 20) + 1, false)] {
        server.put_sparse(&format!("a{size}"), size);
        set_mtime(&server.put_sparse(&format!("b{size}"), size), SystemTime::now() + Duration::from_secs(86_400));
        assert_eq!(etag(&format!("/a{size}")) == etag(&format!("/b{size}")), agree);
        let future = server.get(H1, Request::new("HEAD", &format!("/b{size}")));
        let date = |name| httpdate::parse_http_date(&future.header(name)).unwrap();
        assert!(date("last-modified") <= date("date") && future.header("etag").starts_with('"'));
    }
}

#[test]
fn two_large_builds_with_a_fixed_mtime_are_not_spliced_and_replicas_with_real_ones_agree() {
    let server = Setup::new().start();
    let mut bytes = noise(1, 17 << 20);
    let deploy = |name: &str, bytes: &[u8], second: u64| {
        let draft = server.put(".draft", bytes);
        set_mtime(&draft, SystemTime::UNIX_EPOCH + Duration::from_secs(second));
        std::fs::rename(draft, server.path(&format!("www/{name}"))).unwrap();
        super::let_a_millisecond_pass();
        server.get(H2, Request::new("HEAD", &format!("/{name}"))).header("etag")
    };
    // With a date that may be real, only the samples can tell.
    for (second, place) in [(0, 5_000_001), (1, 5_000_001), (315_532_801, 5_000_001), (1_700_000_000, 9)] {
        let first = deploy("build", &bytes, second);
        let resume = || Request::get("/build").with("range", "bytes=17000000-").with("if-range", &first);
        assert_eq!(ALL.map(|protocol| server.get(protocol, resume()).status), [206; 3]);
        bytes[place] ^= 1;
        deploy("build", &bytes, second);
        for mut connection in server.connections() {
            assert_eq!(connection.begin(resume()).unwrap().response.status, 200, "mtime {second}");
        }
    }
    assert_eq!(deploy("one", &bytes, 1_700_000_000), deploy("other", &bytes, 1_700_000_000));
}

#[test]
fn a_date_that_every_build_has_resumes_nothing() {
    let server = Setup::new().start();
    for (second, status) in [(315_532_800, 200), (946_684_800, 200), (1_700_000_000, 206)] {
        let path = format!("/{second}");
        let time = SystemTime::UNIX_EPOCH + Duration::from_secs(second);
        set_mtime(&server.put(&path[1..], "a build"), time);
        let request = Request::get(&path).with("range", "bytes=2-").with("if-range", &httpdate::fmt_http_date(time));
        assert_eq!(server.get(H2, request).status, status);
    }
}
