//! Compression Dictionary Transport (RFC 9842).

use std::io::Read;

use taberna_tests::*;

const DCZ_MAGIC: [u8; 8] = [0x5e, 0x2a, 0x4d, 0x18, 0x20, 0, 0, 0];

/// Two versions of a script that only a dictionary can shrink.
pub fn bundles() -> (String, String) {
    let filler: String = noise(7, 30_000).iter().map(|byte| format!("{byte:02x}")).collect();
    let bundle = |version| format!("/* {filler} */\ndocument.title = 'bundle {version} ran';\n");
    (bundle(1), bundle(2))
}

fn delta_request(old: &str, codings: &str) -> Request {
    Request::get("/app.2.js").with("accept-encoding", codings).with("available-dictionary", &hash_field(old.as_bytes()))
}

fn undo_dcz(body: &[u8], old: &str) -> String {
    assert_eq!(body[..8], DCZ_MAGIC);
    assert_eq!(
        taberna_worker::format_hash_as_byte_sequence(body[8..40].try_into().unwrap()),
        hash_field(old.as_bytes())
    );
    let mut text = String::new();
    zstd::Decoder::with_ref_prefix(&body[40..], old.as_bytes()).unwrap().read_to_string(&mut text).unwrap();
    text
}

fn server() -> (Server, String, String) {
    let (setup, (old, new)) = (Setup::new(), bundles());
    setup.put("app.1.js", &old);
    setup.put("app.2.js", &new);
    (setup.start(), old, new)
}

#[test]
fn a_delta_is_sent_only_to_a_same_origin_client_that_has_its_dictionary() {
    let (server, old, new) = server();
    tools::succeed(&mut server.taberna(&["delta", "www/app.1.js", "www/app.2.js", "--match", "/app.*.js"]));
    for mut connection in server.connections() {
        let dictionary = connection.get("/app.1.js");
        assert_eq!(
            [dictionary.header("use-as-dictionary"), dictionary.header("cache-control")],
            ["match=\"/app.*.js\"", "public, max-age=86400"]
        );

        let delta = connection.get(delta_request(&old, "gzip, dcz"));
        assert_eq!(
            [delta.header("content-encoding"), delta.header("dictionary-id")],
            ["dcz".into(), hash_field(old.as_bytes())]
        );
        assert!(delta.body.len() < 200 && undo_dcz(&delta.body, &old) == new);
        assert_eq!(delta.digest(), digest_field(&delta.body));
        let preferred = connection.get(delta_request(&old, "dcz, dcb"));
        assert_eq!((&*preferred.header("content-encoding"), &preferred.body[..4]), ("dcb", &b"\xffDCB"[..]));

        let cross_site = |mode| {
            delta_request(&old, "dcz")
                .with("sec-fetch-site", "cross-site")
                .with("sec-fetch-mode", mode)
                .with("origin", "https://b.test")
        };
        assert_eq!(connection.get(cross_site("navigate")).header("content-encoding"), "dcz");
        for request in [
            delta_request("another", "dcz"),
            delta_request(&old, "gzip, *"),
            cross_site("no-cors"),
            cross_site("cors"),
            "/app.2.js".into(),
        ] {
            let response = connection.get(request);
            assert_eq!([response.text(), response.header("vary")], [&new, "Accept-Encoding, Available-Dictionary"]);
        }
    }
}

#[test]
fn a_dcz_without_its_header_gets_it_from_the_dh_file() {
    let (server, old, new) = server();
    server.put(
        "app.2.js.dcz",
        zstd::bulk::Compressor::with_dictionary(3, old.as_bytes()).unwrap().compress(new.as_bytes()).unwrap(),
    );
    server.put("app.2.js.dh", format!("{}\r\n", hash_field(old.as_bytes())));
    for mut connection in server.connections() {
        let response = connection.get(delta_request(&old, "dcz"));
        assert_eq!((undo_dcz(&response.body, &old), response.digest()), (new.clone(), digest_field(&response.body)));
        assert_eq!(connection.get(delta_request(&old, "dcz").with("range", "bytes=4-43")).body, response.body[4..44]);
    }
}

#[test]
#[ignore = "needs zstd and openssl; run tests/run"]
fn the_recipes_in_the_manual_work() {
    let manual = std::fs::read_to_string(tools::repository().join("docs/sidecars.md")).unwrap();
    let recipes: Vec<&str> = manual.split("```sh\n").skip(1).map(|rest| rest.split("```").next().unwrap()).collect();
    let ((old, new), path) = (bundles(), format!("{}:/usr/bin:/bin", tools::binary().parent().unwrap().display()));
    let mut shown = Vec::new();
    for recipe in recipes {
        let server = Setup::new().start();
        server.put("index.html", "<h1>home</h1>".repeat(20));
        server.put("app.1.js", &old);
        server.put("app.2.js", &new);
        tools::succeed(
            tools::external("bash")
                .args(["-euo", "pipefail", "-c", recipe])
                .env("PATH", &path)
                .current_dir(server.path("www")),
        );
        let outcomes = ALL.map(|protocol| {
            let page = server.get(protocol, Request::get("/").with("accept-encoding", "br"));
            let script = server.get(protocol, delta_request(&old, "dcz"));
            match (&*page.header("content-encoding"), page.early_hints.len(), &*script.header("content-encoding")) {
                ("br", ..) if super::decode(&page).len() == 260 => "compressed",
                (_, 1, _) => "hints",
                (.., "dcz") if undo_dcz(&script.body, &old) == new => "delta",
                _ => panic!("this recipe had no effect:\n{recipe}"),
            }
        });
        shown.push(outcomes[0]);
    }
    assert_eq!(shown, ["compressed", "hints", "delta", "delta"]);
}
