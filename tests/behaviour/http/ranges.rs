//! Range requests.

use taberna_tests::*;

#[test]
fn a_range_is_clamped_refused_or_ignored() {
    let server = Setup::new().with_vhost("cache_max_age = '1h'").start();
    server.put("f", "0123456789");
    server.put("empty", "");
    server.put("many", [b'x'; 200]);
    let whole = (200, "", "0123456789");
    let unsatisfiable = (416, "bytes */10", "416 Range Not Satisfiable\n");
    for mut connection in server.connections() {
        for (range, expected) in [
            ("bytes=2-4", (206, "bytes 2-4/10", "234")),
            ("bytes=7-", (206, "bytes 7-9/10", "789")),
            ("bytes=-2", (206, "bytes 8-9/10", "89")),
            ("BYTES=-99", (206, "bytes 0-9/10", "0123456789")),
            ("bytes=0-3145727", (206, "bytes 0-9/10", "0123456789")),
            ("bytes=9-99999999999999999999999", (206, "bytes 9-9/10", "9")),
            ("bytes=50-60, 1-1", (206, "bytes 1-1/10", "1")),
            ("bytes=-0", unsatisfiable),
            ("bytes=10-", unsatisfiable),
            ("bytes=4-2", whole),
            ("bytes=a-b", whole),
            ("items=0-1", whole),
            ("bytes=0-8,1-9", whole),
        ] {
            let response = connection.get(Request::get("/f").with("range", range));
            assert_eq!((response.status, &*response.header("content-range"), &*response.text()), expected, "{range}");
        }
        assert_eq!(connection.get(Request::get("/empty").with("range", "bytes=0-")).status, 416);
        for (count, status) in [(64, 206), (65, 200)] {
            let ranges: Vec<String> = (0..count).map(|n| format!("{0}-{0}", 2 * n)).collect();
            assert_eq!(
                connection.get(Request::get("/many").with("range", &format!("bytes={}", ranges.join(",")))).status,
                status
            );
        }
    }
}

#[test]
fn several_ranges_come_as_multipart_from_memory_and_from_disk() {
    let server = Setup::new().start();
    for length in [300_000, 3_000_000] {
        let bytes = noise(1, length);
        server.put(&format!("{length}.pdf"), &bytes);
        for mut connection in server.connections() {
            let response = connection.get(Request::get(&format!("/{length}.pdf")).with("range", "bytes=5-99999,-3"));
            let media_type = response.header("content-type");
            let boundary = media_type.strip_prefix("multipart/byteranges; boundary=").unwrap();
            let part = |start: usize, end: usize| {
                let head = format!(
                    "--{boundary}\r\nContent-Type: application/pdf\r\nContent-Range: bytes {start}-{end}/{length}\r\n\r\n"
                );
                [head.as_bytes(), &bytes[start..=end], b"\r\n"].concat()
            };
            assert!(
                response.body
                    == [part(5, 99_999), part(length - 3, length - 1), format!("--{boundary}--\r\n").into()].concat()
            );
            assert_eq!((response.status, response.header("content-length")), (206, response.body.len().to_string()));
        }
    }
}
