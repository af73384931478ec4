//! `max_header_bytes`.

use taberna_tests::client::{block_on, raw_h2, raw_h3};
use taberna_tests::*;

#[test]
fn a_head_over_the_limit_gets_431_on_every_protocol() {
    for (limit, setup) in [(65_536, Setup::new()), (2000, Setup::new().with("max_header_bytes", 2000))] {
        let server = setup.start();
        for protocol in ALL {
            // Several fields, since a frame of the HTTP/2 client holds 16 KiB.
            let status = |bytes: usize| {
                let request = (0..8)
                    .fold(Request::get("/"), |request, n| request.with(&format!("x-{n}"), &"v".repeat(bytes / 8)));
                let response = server.get(protocol, request);
                assert_eq!(response.header("x-content-type-options"), "nosniff");
                response.status
            };
            assert_eq!([limit - 200, limit + 200, limit * 3 / 2].map(status), [200, 431, 431], "{protocol:?} {limit}");
        }
    }
}

#[test]
fn too_many_fields_get_431_too() {
    let server = Setup::new().start();
    for protocol in ALL {
        let status = |count: usize| {
            server
                .get(protocol, (0..count).fold(Request::get("/"), |request, n| request.with(&format!("x-{n}"), "v")))
                .status
        };
        assert_eq!([if protocol == H1 { 90 } else { 250 }, 300].map(status), [200, 431], "{protocol:?}");
    }
}

#[test]
fn many_interleaved_http_3_heads_with_cookies_are_all_served() {
    let server = Setup::new().start();
    let client = raw_h3::RawH3::connect(&server.target());
    let cookie = "c".repeat(4000);
    let head = raw_h3::headers(&[&raw_h2::request_fields("/")[..], &[("cookie", &cookie)]].concat());
    block_on(async {
        let mut streams = Vec::new();
        for _ in 0..200 {
            let (mut send, receive) = client.connection.open_bi().await.unwrap();
            send.write_all(&head[..100]).await.unwrap();
            streams.push((send, receive));
        }
        for (mut send, mut receive) in streams {
            send.write_all(&head[100..]).await.unwrap();
            send.finish().unwrap();
            assert_eq!(raw_h3::parse_head(&receive.read_to_end(4096).await.unwrap()).unwrap().0, 200);
        }
    });
}

#[test]
fn stalled_streams_do_not_keep_their_large_heads() {
    let server = Setup::new().with("process.workers", 1).start();
    server.put_sparse("huge", 1 << 30);
    let worker = server.workers()[0];
    let filler = "x".repeat(16_000);
    let before = worker.kib("RssAnon");
    let head = raw_h2::header_block(&[&raw_h2::request_fields("/huge")[..], &[("a", &filler)]].concat());
    let stall = |_| {
        let mut client = raw_h2::RawH2::connect(&server.target(), &raw_h2::setting(4, 0));
        for stream in (1..500).step_by(2) {
            client.send(&raw_h2::frame(raw_h2::HEADERS, raw_h2::END_BOTH, stream, &head)).unwrap();
            assert_eq!(client.await_outcome(stream), raw_h2::StreamOutcome::Status(200));
        }
        client
    };
    let _held: Vec<_> = (0..4).map(stall).collect();
    assert!(worker.kib("RssAnon") < before + 8 * 1024, "grew by {} KiB", worker.kib("RssAnon") - before);
}
