//! `max_header_bytes`.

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
        assert_eq!([250, 300].map(status), [200, 431], "{protocol:?}");
    }
}
