//! The timeouts. Each test sets one short and leaves the others long, so that only that one can end the wait.

use std::io::Read;
use std::time::{Duration, Instant};

use h3::error::Code;
use taberna_tests::client::h1;
use taberna_tests::client::raw_h2::{self, RawH2, request_fields};
use taberna_tests::client::raw_h3::{self, RawH3};
use taberna_tests::*;

const SHORT: Duration = Duration::from_secs(1);

fn with_short(key: &str) -> Server {
    let long = ["read_header_timeout", "read_timeout", "write_timeout", "idle_timeout"]
        .iter()
        .fold(Setup::new(), |setup, key| setup.with(key, "'1h'"));
    long.with(key, "'1s'").start()
}

#[test]
fn read_header_timeout_bounds_the_handshake_and_every_head() {
    let server = with_short("read_header_timeout");
    let started = Instant::now();
    let mut silent = server.target().tcp().unwrap();
    let mut second_request = h1::Client::new(server.target().tls_stream("").unwrap());
    second_request.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
    second_request.response().unwrap();
    let mut pipelined = h1::Client::new(server.target().tls_stream("").unwrap());
    pipelined.write("GET / HTTP/1.1\r\nHost: localhost\r\n\r\nGET / HT").unwrap();
    let mut unfinished = RawH2::connect(&server.target(), &[]);
    unfinished.send(&raw_h2::frame(raw_h2::HEADERS, 0, 1, &raw_h2::header_block(&request_fields("/")))).unwrap();

    // A trickle does not extend it.
    second_request.write("GET / HTTP/1.1\r\nX: ").unwrap();
    wait_until("the trickle to be cut off", || second_request.write("x").is_err());
    assert!(started.elapsed() >= SHORT);
    assert!(pipelined.response().is_ok() && pipelined.is_closed());
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    assert!(matches!(unfinished.await_outcome(1), raw_h2::StreamOutcome::GoAway(_) | raw_h2::StreamOutcome::Closed));
    let half = &raw_h3::headers(&request_fields("/"))[..10];
    assert_eq!(
        RawH3::connect(&server.target()).exchange(half, false),
        raw_h3::StreamOutcome::Reset(Code::H3_REQUEST_INCOMPLETE)
    );
}

#[test]
fn read_timeout_bounds_a_request_body() {
    let server = with_short("read_timeout");
    let mut first = h1::Client::new(server.target().tls_stream("").unwrap());
    first.write("POST / HTTP/1.1\r\nHost: localhost\r\nContent-Length: 5\r\n\r\nab").unwrap();
    let mut second = RawH2::connect(&server.target(), &[]);
    second
        .send(&raw_h2::frame(raw_h2::HEADERS, raw_h2::END_HEADERS, 1, &raw_h2::header_block(&request_fields("/"))))
        .unwrap();
    assert_eq!(
        RawH3::connect(&server.target()).exchange(&raw_h3::headers(&request_fields("/")), false),
        raw_h3::StreamOutcome::Status(408)
    );
    assert_eq!(first.response().unwrap().status, 408);
    assert!(server.access_log("access.log", 3).iter().all(|line| line["status"] == 408));
}

#[test]
fn idle_timeout_closes_connections_with_nothing_in_flight() {
    let server = with_short("idle_timeout");
    let mut connections = server.connections();
    let last_request = Instant::now();
    connections.iter_mut().for_each(|connection| drop(connection.get("/")));
    for mut connection in connections {
        connection.await_close();
        assert!(last_request.elapsed() >= SHORT);
    }
}

#[test]
fn write_timeout_ends_a_stalled_download_and_spares_a_slow_one() {
    let server = with_short("write_timeout");
    server.put_sparse("stalled", 1 << 30);
    server.put_sparse("slow", 1 << 30);
    std::thread::scope(|scope| {
        for mut slow in server.connections() {
            scope.spawn(move || {
                let protocol = slow.protocol;
                let started = Instant::now();
                let mut download = slow.begin("/slow").unwrap();
                // Clients open their windows in steps of up to half a megabyte.
                for step in 1.. {
                    download.read(step * 100_000).unwrap_or_else(|error| panic!("{protocol:?}: {error:#}"));
                    std::thread::sleep(Duration::from_millis(40));
                    if started.elapsed() > 4 * SHORT {
                        break;
                    }
                }
            });
        }
        let mut connections = server.connections();
        let downloads: Vec<_> =
            connections.iter_mut().map(|connection| connection.begin("/stalled").unwrap()).collect();
        wait_until("the stalled downloads to be logged", || server.read("access.log").matches("/stalled").count() == 3);
        assert!(downloads.into_iter().all(|download| download.finish().is_err()));
    });
}

#[test]
fn small_requests_do_not_keep_a_stalled_stream_alive() {
    let server = with_short("write_timeout");
    let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, 0));
    let mut fields = request_fields("/");
    let cut_off = (1..200).step_by(2).find(|&stream| {
        _ = client.send(&raw_h2::frame(raw_h2::HEADERS, raw_h2::END_BOTH, stream, &raw_h2::header_block(&fields)));
        fields[0].1 = "HEAD";
        std::thread::sleep(Duration::from_millis(200));
        client.await_outcome(stream) != raw_h2::StreamOutcome::Status(200)
    });
    assert!(cut_off.is_some());
}
