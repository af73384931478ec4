//! 103 Early Hints.

use taberna_tests::client::{h1, joined};
use taberna_tests::*;

const LINKS: &str = "</a.css>; rel=preload; as=style, </b.js>; rel=modulepreload";

fn server(setup: Setup) -> Server {
    setup.put("index.html.hints", "\u{feff}# first\r\n</a.css>; rel=preload; as=style \r\n\r\n</x>\x0bSet-Cookie: a=b\r\n</b.js>; rel=modulepreload");
    setup.start()
}

#[test]
fn hints_come_in_a_103_and_again_in_the_200() {
    let server = server(Setup::new());
    for mut connection in server.connections() {
        let response = connection.get("/");
        let [hints] = &response.early_hints[..] else { panic!("{:?} {response:?}", connection.protocol) };
        assert_eq!((&*joined(hints, "link"), hints.len()), (LINKS, 2));
        assert_eq!(
            [response.header("link"), response.header("set-cookie"), response.text()],
            [LINKS, "", "<h1>home</h1>"]
        );
        assert!(connection.get(Request::get("/").with("if-none-match", "*")).early_hints.is_empty());

        let python = connection.get(Request::get("/").with("user-agent", "Python-urllib/3.11"));
        assert_eq!((python.early_hints.is_empty(), &*python.header("link")), (connection.protocol == H1, LINKS));
    }
    let mut old = h1::Client::new(server.target().tls_stream("").unwrap());
    old.write("GET / HTTP/1.0\r\n\r\n").unwrap();
    assert!(old.response().unwrap().early_hints.is_empty());
}

#[test]
fn the_setting_chooses_the_protocols() {
    for (setting, expected) in [("'h2-h3'", [0, 1, 1]), ("'off'", [0, 0, 0])] {
        let server = server(Setup::new().with("files.early_hints", setting));
        assert_eq!(ALL.map(|protocol| server.get(protocol, "/").early_hints.len()), expected);
    }
}

#[test]
fn a_103_between_pipelined_responses_stays_in_order() {
    let server = server(Setup::new());
    let large = noise(1, 3_000_000);
    server.put("large", &large);
    server.put("small", "small");
    let paths = ["/large", "/", "/small", "/", "/", "/large", "/small", "/"];
    let mut client = h1::Client::new(server.target().tls_stream("").unwrap());
    client.write(paths.map(|path| format!("GET {path} HTTP/1.1\r\nHost: localhost\r\n\r\n")).concat()).unwrap();
    for path in paths {
        let response = client.response().unwrap();
        let expected: (usize, &[u8]) = match path {
            "/" => (1, b"<h1>home</h1>"),
            "/small" => (0, b"small"),
            _ => (0, &large),
        };
        assert!((response.early_hints.len(), &response.body[..]) == expected, "{path}");
    }
}
