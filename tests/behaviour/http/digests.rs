//! Content-Digest and Repr-Digest (RFC 9530).

use taberna_tests::*;

const HOME: &[u8] = b"<h1>home</h1>";

#[test]
fn the_digest_is_a_trailer_where_the_client_takes_one_and_otherwise_a_header() {
    let server = Setup::new().start();
    for (protocol, asks, as_trailer) in [
        (H1, false, false),
        (H1, true, true),
        (H2, false, true),
        (H2, true, true),
        (H3, false, false),
        (H3, true, true),
    ] {
        let response =
            server.get(protocol, if asks { Request::get("/").with("te", "trailers") } else { Request::get("/") });
        let found = [response.header("content-digest"), response.trailer("content-digest"), response.header("trailer")];
        let expected = if as_trailer {
            ["", &digest_field(HOME), "Content-Digest"].map(String::from)
        } else {
            [digest_field(HOME), String::new(), String::new()]
        };
        assert_eq!(found, expected, "{protocol:?} {asks}");
        assert_eq!(response.header("content-length").is_empty(), protocol == H1 && as_trailer);
    }
}

#[test]
fn only_a_200_to_get_has_a_content_digest_and_repr_digest_comes_when_wanted() {
    let server = Setup::new().start();
    server.put("sub/x", "");
    for mut connection in server.connections() {
        let head = Request::new("HEAD", "/");
        let part = Request::get("/").with("range", "bytes=0-1");
        for request in [head.clone(), part.clone(), "/sub".into(), "/missing".into()] {
            let response = connection.get(request.with("te", "trailers"));
            assert_eq!([response.digest(), response.header("trailer"), response.header("repr-digest")], [""; 3]);
        }
        for request in [head, part] {
            assert_eq!(
                connection.get(request.clone().with("want-repr-digest", "sha-512=3, sha-256=1")).header("repr-digest"),
                digest_field(HOME)
            );
            assert_eq!(connection.get(request.with("want-repr-digest", "sha-256=0")).header("repr-digest"), "");
        }
    }
}

#[test]
fn the_setting_can_force_a_header_or_turn_digests_off() {
    for (setting, expected) in [("'header'", digest_field(HOME)), ("'off'", String::new())] {
        let server = Setup::new().with("files.content_digest", setting).start();
        for protocol in ALL {
            let response = server.get(protocol, Request::get("/").with("te", "trailers"));
            assert_eq!((response.header("content-digest"), response.trailers.len()), (expected.clone(), 0));
        }
    }
}

#[test]
fn a_large_file_is_hashed_during_its_first_transfer() {
    let server = Setup::new().with("process.workers", 1).start();
    let bytes = vec![0; 17 << 20];
    let path = server.put_sparse("large", bytes.len() as u64);
    // What is learnt of a file that has just been written is not kept.
    wait_until("the file to settle", || {
        path.metadata().unwrap().modified().unwrap().elapsed().unwrap().as_millis() > 2100
    });
    assert_eq!(server.get(H1, "/large").digest(), "");
    for protocol in ALL {
        assert_eq!(server.get(protocol, "/large").digest(), digest_field(&bytes), "{protocol:?}");
    }
    server.put_sparse("other", bytes.len() as u64);
    assert_eq!(server.get(H2, "/other").trailer("content-digest"), digest_field(&bytes));
}
