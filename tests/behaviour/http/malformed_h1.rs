//! HTTP/1.1 requests that RFC 9112 says to refuse, and odd ones that it says to take.

use taberna_tests::client::h1;
use taberna_tests::*;

const NEXT: &str = "GET /next HTTP/1.1\r\nHost: localhost\r\n\r\n";

fn client(server: &Server, request: &str) -> h1::Client {
    let mut client = h1::Client::new(server.target().tls_stream("http/1.1").unwrap());
    client.write(format!("{request}{NEXT}")).unwrap();
    client
}

#[test]
fn broken_framing_gets_a_400_and_nothing_after_it_is_served() {
    let server = Setup::new().start();
    let with = |rest: &str| format!("POST / HTTP/1.1\r\nHost: localhost\r\n{rest}");
    for (section, request) in [
        ("2.2", with("A: b\rc\r\n\r\n")),
        ("2.2", "GET / HTTP/1.1\r\n Host: localhost\r\n\r\n".into()),
        ("2.3", "GET / http/1.1\r\nHost: localhost\r\n\r\n".into()),
        ("3", "GET /a b HTTP/1.1\r\nHost: localhost\r\n\r\n".into()),
        ("3", "GET /\r\n\r\n".into()),
        ("5.1", with("A : b\r\n\r\n")),
        ("5.1", with("A: b\0\r\n\r\n")),
        ("5.2", with("A: b\r\n c\r\n\r\n")),
        ("6.1", "POST / HTTP/1.0\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n".into()),
        ("6.3", with("Content-Length: 1\r\nContent-Length: 2\r\n\r\nab")),
        ("6.3", with("Content-Length: 1, 2\r\n\r\nab")),
        ("6.3", with("Content-Length: +1\r\n\r\na")),
        ("6.3", with("Content-Length: -1\r\n\r\n")),
        ("6.3", with("Content-Length: 99999999999999999999999\r\n\r\n")),
        ("6.3", with("Transfer-Encoding: chunked, gzip\r\n\r\n")),
        ("6.3", with("Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n")),
        ("6.3", with("Transfer-Encoding: chunked\r\nContent-Length: 5\r\n\r\n0\r\n\r\n")),
        ("7.1", with("Transfer-Encoding: chunked\r\n\r\nzz\r\n")),
        ("7.1", with("Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n")),
    ] {
        let mut client = client(&server, &request);
        let response = client.response().unwrap();
        assert_eq!(
            (response.status, &*response.header("x-content-type-options")),
            (400, "nosniff"),
            "§{section} {request:?}"
        );
        assert!(client.is_closed(), "§{section} {request:?}");
    }
}

#[test]
fn two_framings_are_noticed_behind_a_request_with_one() {
    let server = Setup::new().start();
    let head = "GET / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n";
    let mut client = client(&server, &format!("{head}\r\nhello{head}Transfer-Encoding: chunked\r\n\r\n0\r\n\r\n"));
    assert_eq!([client.response().unwrap().status, client.response().unwrap().status], [200, 400]);
}

#[test]
fn a_missing_double_or_invalid_host_gets_a_400() {
    let server = Setup::new().start();
    for fields in [
        "",
        "Host: localhost\r\nHost: localhost\r\n",
        "Host:\r\n",
        "Host: a b\r\n",
        "Host: u@localhost\r\n",
        "Host: localhost:x\r\n",
    ] {
        assert_eq!(
            client(&server, &format!("GET / HTTP/1.1\r\n{fields}\r\n")).response().unwrap().status,
            400,
            "{fields:?}"
        );
    }
}

#[test]
fn unusual_but_valid_requests_leave_the_connection_usable() {
    let server = Setup::new().start();
    for (request, status) in [
        ("\r\nGET / HTTP/1.1\r\nhOsT:\tlocalhost \r\n\r\n", 200),
        ("GET https://localhost/ HTTP/1.1\r\nHost: ignored.test\r\n\r\n", 200),
        ("OPTIONS * HTTP/1.1\r\nHost: localhost\r\n\r\n", 204),
        ("GET / HTTP/1.0\r\nConnection: keep-alive\r\n\r\n", 200),
        ("GET / HTTP/1.1\r\nHost: localhost\r\nConnection: upgrade\r\nUpgrade: h2c\r\n\r\n", 200),
        ("GET / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n\r\nGET /", 200),
        (
            "POST / HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n2;x=y\r\nab\r\n0\r\nA: b\r\n\r\n",
            405,
        ),
    ] {
        let mut client = client(&server, request);
        assert_eq!(
            [client.response().unwrap().status, client.response().unwrap().status],
            [status, 404],
            "{request:?}"
        );
    }
}

#[test]
fn each_pipelined_request_is_judged_by_its_own_framing() {
    let server = Setup::new().start();
    let head = "GET / HTTP/1.1\r\nHost: localhost\r\n";
    let chunked = format!("{head}Transfer-Encoding: chunked\r\n\r\n14\r\n\nContent-Length: 9\n\n\r\n0\r\n\r\n");
    let sized = format!("{head}Content-Length: 20\r\n\r\n\nContent-Length: 9\n\n");
    let both = format!("{head}Content-Length: 5\r\nTransfer-Encoding: chunked\r\n\r\n0\r\n\r\n");
    let mut client = client(&server, &format!("{chunked}{sized}{chunked}{chunked}{both}"));
    assert_eq!([(); 5].map(|()| client.response().unwrap().status), [200, 200, 200, 200, 400]);
    assert!(client.is_closed());
}
