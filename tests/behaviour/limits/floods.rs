//! Bad load. In each case a well-behaved client is served, no process dies, and the worker stays under a memory cap.

use std::net::UdpSocket;

use taberna_tests::client::raw_h2::{self, RawH2, frame, header_block, request_fields};
use taberna_tests::client::raw_h3::{self, RawH3};
use taberna_tests::client::{block_on, first_flights};
use taberna_tests::load::Load;
use taberna_tests::tools::{Background, external};
use taberna_tests::*;

/// The kernel refuses the worker more, and it would then die.
const MEMORY_CAP_KIB: u64 = 128 * 1024;

fn withstands(setup: Setup, flood: impl FnOnce(&Server)) -> Server {
    setup.put_sparse("huge", 1 << 30);
    let setup = setup.with("process.workers", 1);
    setup.save();
    let mut shell = std::process::Command::new("sh");
    shell
        .args(["-c", &format!("ulimit -d {MEMORY_CAP_KIB} && exec \"$0\"")])
        .arg(tools::binary())
        .current_dir(setup.path(""));
    let server = setup.launch(shell);
    let workers = server.workers();
    let load = Load::start(server.target(), "<h1>home</h1>");
    flood(&server);
    load.finish();
    assert_eq!(server.workers(), workers);
    eprintln!("the worker's peak was {} KiB", workers[0].kib("VmHWM"));
    server
}

fn await_connections(server: &Server, count: u64) {
    wait_until("the connections", || server.status()["processes"][1]["connections"].as_u64().unwrap() >= count);
}

fn slowhttptest(server: &Server, arguments: &str) {
    let mut command = external("slowhttptest");
    command.args(arguments.split(' ')).args([
        "-c",
        "400",
        "-r",
        "200",
        "-l",
        "8",
        "-u",
        &server.url("/huge").replace("localhost", "127.0.0.1"),
    ]);
    let mut attack = Background(command.stdout(std::process::Stdio::null()).spawn().unwrap());
    await_connections(server, 201);
    assert!(attack.0.wait().unwrap().success());
}

#[test]
#[ignore = "needs slowhttptest; run tests/run"]
fn slow_headers() {
    withstands(Setup::new(), |server| slowhttptest(server, "-H -i 1"));
}

#[test]
#[ignore = "needs slowhttptest; run tests/run"]
fn slow_reads() {
    withstands(Setup::new(), |server| slowhttptest(server, "-X -w 10 -y 20 -n 1 -z 5 -k 3"));
}

#[test]
fn silent_connections_beyond_the_cap() {
    withstands(Setup::new().with("max_connections", 200).with("read_header_timeout", "'1h'"), |server| {
        let silent: Vec<_> = (0..600).map(|_| server.target().tcp().unwrap()).collect();
        await_connections(server, 200);
        server.target().home_page(H1).unwrap();
        drop(silent);
    });
}

#[test]
fn http_2_reset_floods() {
    withstands(Setup::new().with("access_log", "'off'"), |server| {
        let request = header_block(&request_fields("/huge"));
        let pair = |stream| {
            [
                frame(raw_h2::HEADERS, raw_h2::END_BOTH, stream, &request),
                frame(raw_h2::RST_STREAM, 0, stream, &[0, 0, 0, 8]),
            ]
            .concat()
        };
        for batch in [1, 100, 5000].repeat(4) {
            let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, 0));
            let streams: Vec<u32> = (0..5000).map(|index| 2 * index + 1).collect();
            _ = streams
                .chunks(batch)
                .try_for_each(|streams| client.send(&streams.iter().copied().flat_map(pair).collect::<Vec<u8>>()));
        }
    });
}

#[test]
fn http_2_continuation_floods() {
    withstands(Setup::new(), |server| {
        for filler in [header_block(&[("a", &"x".repeat(16_000))]), header_block(&[("a", "b")]), Vec::new()]
            .iter()
            .cycle()
            .take(30)
        {
            let mut client = RawH2::connect(&server.target(), &[]);
            client.send(&frame(raw_h2::HEADERS, 0, 1, &header_block(&request_fields("/")))).unwrap();
            let continuations = frame(raw_h2::CONTINUATION, 0, 1, filler).repeat(100);
            _ = (0..100).try_for_each(|_| client.send(&continuations));
            assert!(!matches!(client.await_outcome(1), raw_h2::StreamOutcome::Status(200)));
        }
    });
}

#[test]
fn streams_that_take_nothing_of_a_large_file() {
    withstands(Setup::new(), |server| {
        let requests: Vec<u8> = (0..250)
            .flat_map(|index| {
                frame(raw_h2::HEADERS, raw_h2::END_BOTH, 2 * index + 1, &header_block(&request_fields("/huge")))
            })
            .collect();
        let mut held = Vec::new();
        // With no window, and with a vast one on a socket that is never read.
        for window in [0, i32::MAX as u32].repeat(15) {
            let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, window));
            client
                .send(&[&frame(raw_h2::WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes())[..], &requests].concat())
                .unwrap();
            assert_eq!(client.await_outcome(1), raw_h2::StreamOutcome::Status(200));
            held.push(client);
        }

        let _stalled: Vec<_> = (0..15).map(|_| stall_over_quic(server, 1024, 250)).collect();
        server.get(H3, "/");
    });
}

/// A connection whose streams each take `window` bytes of the large file.
fn stall_over_quic(server: &Server, window: u32, streams: usize) -> (RawH3, Vec<quinn::RecvStream>) {
    let mut transport = quinn::TransportConfig::default();
    transport.stream_receive_window(window.into());
    let client = RawH3::connect_with(&server.target(), transport);
    block_on(async {
        let mut bodies = Vec::new();
        for _ in 0..streams {
            let (mut send, receive) = client.connection.open_bi().await.unwrap();
            send.write_all(&raw_h3::headers(&request_fields("/huge"))).await.unwrap();
            bodies.push(receive);
        }
        bodies[0].read_exact(&mut [0]).await.unwrap();
        (client, bodies)
    })
}

#[test]
fn nine_hundred_downloads_that_stall() {
    let stall_over_tcp = |server: &Server| {
        let mut client = client::h1::Client::new(server.target().tls_stream("").unwrap());
        client.write("GET /huge HTTP/1.1\r\nHost: localhost\r\n\r\n").unwrap();
        client
    };
    let stall_a_stream = |server: &Server| {
        let mut client = RawH2::connect(&server.target(), &raw_h2::setting(4, i32::MAX as u32));
        client.send(&frame(raw_h2::WINDOW_UPDATE, 0, 0, &(1_u32 << 30).to_be_bytes())).unwrap();
        client.send(&frame(raw_h2::HEADERS, raw_h2::END_BOTH, 1, &header_block(&request_fields("/huge")))).unwrap();
        client
    };
    // The digest of a large file is of no interest here, and slow in a debug build.
    withstands(Setup::new().with("max_connections", -1).with("files.content_digest", "'off'"), |server| {
        let stall = |_| (stall_over_tcp(server), stall_a_stream(server), stall_over_quic(server, 1024, 4));
        let _stalled: Vec<_> = (0..300).map(stall).collect();
        // Memory is scarce now, and downloads must still be whole.
        let content = noise(1, 3 << 20);
        server.put("new", &content);
        assert!(ALL.iter().all(|&protocol| server.get(protocol, "/new").body == content));
    });
}

#[test]
fn http_3_frames_that_declare_a_gibibyte() {
    withstands(Setup::new(), |server| {
        let request = raw_h3::headers(&request_fields("/"));
        let giant = |kind| [raw_h3::frame_head(kind, 1 << 30), vec![0; 400_000]].concat();
        for _ in 0..10 {
            let mut client = RawH3::connect(&server.target());
            assert_eq!(client.exchange(&giant(raw_h3::HEADERS), false), raw_h3::StreamOutcome::Status(431));
            assert_eq!(
                client.exchange(&giant(0x21), false),
                raw_h3::StreamOutcome::Reset(h3::error::Code::H3_EXCESSIVE_LOAD)
            );
            for kind in [raw_h3::DATA, raw_h3::HEADERS] {
                assert_eq!(
                    client.exchange(&[&request[..], &giant(kind)].concat(), false),
                    raw_h3::StreamOutcome::Status(200)
                );
            }
            _ = block_on(client.control.write_all(&giant(7)));
            assert_eq!(
                block_on(client.await_close()),
                raw_h3::StreamOutcome::Closed(h3::error::Code::H3_EXCESSIVE_LOAD)
            );
        }
    });
}

#[test]
fn a_burst_of_quic_handshakes_that_never_finish() {
    let setup = Setup::new().with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']");
    let server = withstands(setup, |server| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        for burst in first_flights(&server.target(), 5000).chunks(500) {
            burst.iter().flatten().for_each(|datagram| _ = socket.send_to(datagram, server.address));
            server.target().home_page(H3).unwrap();
        }
    });
    wait_until("the flood to have met Retry", || server.metric("taberna_quic_retries_total") > 1000.0);
}

#[test]
fn a_hundred_thousand_distinct_missing_paths() {
    withstands(Setup::new().with("access_log", "'off'"), |server| {
        let worker = server.workers()[0];
        let mut client = client::h1::Client::new(server.target().tls_stream("").unwrap());
        let before = worker.kib("RssAnon");
        for batch in 0..1000 {
            client
                .write(
                    (0..100)
                        .map(|n| format!("GET /missing/{batch}/{n} HTTP/1.1\r\nHost: localhost\r\n\r\n"))
                        .collect::<String>(),
                )
                .unwrap();
            (0..100).for_each(|_| assert_eq!(client.response().unwrap().status, 404));
        }
        assert!(worker.kib("RssAnon") < before + 8 * 1024);
    });
}

fn drops_log_lines(setup: Setup) {
    let mut server =
        withstands(setup.with("metrics.enabled", true).with("metrics.listen", "['127.0.0.1:0']"), |server| {
            let mut connection = server.connect(H1);
            let request = Request::get(&format!("/?{}", "x".repeat(2500)));
            (0..5000).for_each(|_| assert_eq!(connection.get(request.clone()).status, 200));
        });
    wait_until("the loss to be counted", || server.metric("taberna_log_lines_dropped_total") > 0.0);
    server.await_log("dropped access log lines", 1);
    server.stop();
}

#[test]
fn a_full_log_disk() {
    drops_log_lines(Setup::new().with("access_log", "'/dev/full'"));
}

#[test]
fn a_stalled_log_pipe() {
    let setup = Setup::new().with("access_log", "'pipe'");
    nix::unistd::mkfifo(&setup.path("pipe"), nix::sys::stat::Mode::S_IRWXU).unwrap();
    let _never_read = std::fs::File::options().read(true).write(true).open(setup.path("pipe")).unwrap();
    drops_log_lines(setup);
}
