//! Files that are stored compressed, and media types.

use taberna_tests::*;

use crate::http::{decode, encode};

#[test]
fn a_rule_names_the_coding_and_only_the_files_own_responses_carry_it() {
    let lines = "fallback = '/index.html'\ndir_listing = true\nerror_pages = { 404 = '/404.html' }\n\
        [[vhost.headers]]\npath = '/tiles/**'\nset = { Content-Encoding = 'GZIP' }\n\
        [[vhost.headers]]\npath = '/tiles/*.json'\nset = { Content-Encoding = '' }\n\
        [[vhost.headers]]\npath = '/Build/*.gz'\nset = { Content-Encoding = 'gzip' }\n\
        [[vhost.headers]]\npath = '/Build/*.br'\nset = { Content-Encoding = 'br' }\n\
        [[vhost.headers]]\npath = '/Build/*.zst'\nset = { Content-Encoding = 'zstd', Content-Type = 'x/y' }";
    let server = Setup::new().with_vhost(lines).start();
    let files = [
        ("Build/game.js.gz", "gzip", "text/javascript; charset=utf-8"),
        ("Build/game.wasm.br", "br", "application/wasm"),
        ("Build/game.data.zst", "zstd", "x/y"),
        ("tiles/1/2.pbf", "gzip", "application/x-protobuf"),
        ("logo.svgz", "gzip", "image/svg+xml"),
    ];
    for (name, coding, _) in files {
        server.put(name, encode(coding, name.as_bytes()));
        server.put(&format!("{name}.br"), encode("br", b"a sidecar"));
    }
    server.put("tiles/meta.json", "{}");
    server.put("404.html", "lost");
    for mut connection in server.connections() {
        for ((name, coding, media_type), accepted) in
            files.into_iter().flat_map(|file| [(file, "br"), (file, "identity")])
        {
            let request = Request::get(&format!("/{name}")).with("accept-encoding", accepted);
            let response = connection.get(request.clone());
            assert_eq!([response.header("content-encoding"), response.header("content-type")], [coding, media_type]);
            assert_eq!(decode(&response), name.as_bytes());
            let part = connection.get(request.clone().with("range", "bytes=1-2"));
            assert_eq!((part.header("content-encoding"), &part.body[..]), (coding.into(), &response.body[1..3]));
            let refusal = connection.get(request.with("range", "bytes=999-"));
            assert_eq!((refusal.status, &*refusal.header("content-encoding")), (416, ""));
        }
        for (path, status) in
            [("/tiles/9.pbf", 404), ("/tiles/9", 200), ("/tiles/1/", 200), ("/tiles/1", 301), ("/tiles/meta.json", 200)]
        {
            let response = connection.get(path);
            assert_eq!((response.status, &*response.header("content-encoding")), (status, ""), "{path}");
        }
    }
}

#[test]
fn files_of_real_sites_have_their_types() {
    let server = Setup::new().start();
    let mut connection = server.connect(H2);
    for (name, expected) in [
        ("a.pmtiles", "application/vnd.pmtiles"),
        ("a.whl", "application/zip"),
        ("a.m3u", "audio/mpegurl"),
        ("a.usdz", "model/vnd.usdz+zip"),
        ("a.gpx", "application/gpx+xml"),
        ("a.crt", "application/x-x509-ca-cert"),
        ("a.crl", "application/pkix-crl"),
        ("apple-app-site-association", "application/json"),
        (".well-known/apple-app-site-association", "application/json"),
        ("a.js.gz", "application/gzip"),
    ] {
        server.put(name, "x");
        assert_eq!(connection.get(format!("/{name}")).header("content-type"), expected);
    }
}
