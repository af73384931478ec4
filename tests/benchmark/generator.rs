//! Load generators for the cases in which no packaged client is fast enough: HTTP/3, full handshakes, and visits. Each
//! generator returns its latencies in µs.

use std::rc::Rc;
use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use taberna_tests::client::browser::{self, BrowserH3, Table};
use taberna_tests::client::race::{CLOSE_DELAY, CONNECTION_WINDOW, MAX_INITIAL_STREAMS, STREAM_WINDOW};
use taberna_tests::client::raw_h3::{self, H3_NO_ERROR};
use taberna_tests::{H3, Protocol, Target, pki};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::contenders::SiteFile;
use crate::turns::Turns;

const HANDSHAKE_CLIENTS: usize = 16;
const VISIT_CLIENTS: usize = 4;
const MAX_HANDSHAKE_ATTEMPTS: usize = 3;
/// How much of a response is kept in order to parse its HEADERS frame.
const MAX_HEAD_BYTES: usize = 600;

/// The `Priority` header that a browser sends for a picture.
const PRIORITY: &str = "i";

/// Returns a target whose client offers only one cipher and one key exchange, which every server supports.
pub fn target(port: u16) -> Target {
    let provider = CryptoProvider {
        cipher_suites: vec![cipher_suite::TLS13_AES_128_GCM_SHA256],
        kx_groups: vec![kx_group::X25519],
        ..default_provider()
    };
    let builder = rustls::ClientConfig::builder_with_provider(Arc::new(provider))
        .with_protocol_versions(&[&rustls::version::TLS13])
        .unwrap();
    let mut tls = builder.with_root_certificates(pki::roots()).with_no_client_auth();
    tls.resumption = rustls::client::Resumption::disabled();
    Target { tls, ..Target::new(([127, 0, 0, 1], port).into(), "localhost") }
}

/// Requests `file` repeatedly over HTTP/3, with `streams` concurrent requests on each connection.
pub fn quic(
    target: &Target,
    file: SiteFile,
    connections: usize,
    streams: usize,
    table: Table,
    turns: Turns,
) -> Vec<u64> {
    run(async {
        let mut clients = Vec::new();
        let mut tasks = JoinSet::new();
        for _ in 0..connections {
            clients.push(Rc::new(connect_over_quic(target, table).await));
        }
        for client in clients.iter().flat_map(|client| std::iter::repeat_n(Rc::clone(client), streams)) {
            tasks.spawn_local(repeat(turns, async move || fetch(&client, file).await));
        }
        let latencies = tasks.join_all().await.concat();
        for client in &clients {
            client.connection.close(H3_NO_ERROR.into(), b"");
        }
        tokio::time::sleep(CLOSE_DELAY).await;
        latencies
    })
}

/// Requests `file` repeatedly, each time on a new connection. Any protocol but HTTP/3 means HTTP/1.1.
pub fn handshakes(target: &Target, file: SiteFile, protocol: Protocol, turns: Turns) -> Vec<u64> {
    run(async {
        let mut tasks = JoinSet::new();
        for target in std::iter::repeat_n(target.clone(), HANDSHAKE_CLIENTS) {
            let connector = tokio_rustls::TlsConnector::from(target.tls_config("http/1.1"));
            let over_quic = async move |target: &Target| {
                let client = connect_over_quic(target, Table::Used).await;
                fetch(&client, file).await;
                client.connection.close(H3_NO_ERROR.into(), b"");
            };
            let over_tcp = async move |target: &Target| {
                let socket = tokio::net::TcpStream::connect(target.address).await.unwrap();
                socket.set_nodelay(true).unwrap();
                let mut stream = connector.connect("localhost".try_into().unwrap(), socket).await.unwrap();
                let mut response = Vec::new();
                let headers = browser::HEADERS.map(|(name, value)| format!("{name}: {value}\r\n")).concat();
                let request =
                    format!("GET {} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n{headers}\r\n", file.path);
                stream.write_all(request.as_bytes()).await.unwrap();
                // A close without close_notify is an error here. The assertion checks what has arrived.
                _ = stream.read_to_end(&mut response).await;
                assert!(response.starts_with(b"HTTP/1.1 200") && response.len() > file.length);
            };
            tasks.spawn_local(repeat(turns, async move || {
                if protocol == H3 { over_quic(&target).await } else { over_tcp(&target).await }
            }));
        }
        tasks.join_all().await.concat()
    })
}

/// Makes visits repeatedly. A visit opens a connection and requests all `files` at once. On HTTP/2 it has a browser's
/// flow control windows.
pub fn visits(target: &Target, files: &'static [SiteFile], protocol: Protocol, turns: Turns) -> Vec<u64> {
    let over_quic = async move |target: &Target| {
        let client = Rc::new(connect_over_quic(target, Table::Used).await);
        let mut fetches = JoinSet::new();
        for &file in files {
            let client = Rc::clone(&client);
            fetches.spawn_local(async move { fetch(&client, file).await });
        }
        fetches.join_all().await;
        client.connection.close(H3_NO_ERROR.into(), b"");
    };
    let over_tcp = async move |target: &Target| {
        let socket = tokio::net::TcpStream::connect(target.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let connector = tokio_rustls::TlsConnector::from(target.tls_config("h2"));
        let stream = connector.connect("localhost".try_into().unwrap(), socket).await.unwrap();
        let mut builder = h2::client::Builder::new();
        builder
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_max_send_streams(MAX_INITIAL_STREAMS);
        let (mut sender, connection) = builder.handshake::<_, Bytes>(stream).await.unwrap();
        let connection = tokio::task::spawn_local(connection);
        let mut fetches = JoinSet::new();
        for SiteFile { path, length } in files {
            sender = sender.ready().await.unwrap();
            let response = sender.send_request(browser::request_h2(path, PRIORITY), true).unwrap().0;
            fetches.spawn_local(async move {
                let (head, mut body) = response.await.unwrap().into_parts();
                let mut received = 0;
                while let Some(data) = body.data().await {
                    received += data.unwrap().len();
                }
                assert!(head.status == 200 && received == *length);
            });
        }
        fetches.join_all().await;
        drop(sender);
        // All responses have been checked, so it does not matter how the connection ends.
        _ = connection.await;
    };
    run(async {
        let mut tasks = JoinSet::new();
        for target in std::iter::repeat_n(target.clone(), VISIT_CLIENTS) {
            tasks.spawn_local(repeat(turns, async move || {
                if protocol == H3 { over_quic(&target).await } else { over_tcp(&target).await }
            }));
        }
        tasks.join_all().await.concat()
    })
}

async fn connect_over_quic(target: &Target, table: Table) -> BrowserH3 {
    // Now and then nginx refuses quinn's transport parameters.
    for _ in 0..MAX_HANDSHAKE_ATTEMPTS {
        if let Ok(connection) = target.start_quic().unwrap().1.await {
            let client = BrowserH3::from_connection(connection, table).await.unwrap();
            client.await_settings().await.unwrap();
            return client;
        }
    }
    panic!("three handshakes have failed");
}

async fn fetch(client: &BrowserH3, SiteFile { path, length }: SiteFile) {
    let mut receive = client.get(path, PRIORITY).await.unwrap();
    let mut chunks = [const { Bytes::new() }; 32];
    let mut received = 0;
    let mut head = Vec::new();
    while let Some(count) = receive.read_chunks(&mut chunks).await.unwrap() {
        for chunk in &chunks[..count] {
            received += chunk.len();
            head.extend(chunk.iter().take(MAX_HEAD_BYTES - head.len()));
        }
    }
    assert!(received > length && raw_h3::parse_head(&head).is_some_and(|(status, _)| status == 200));
}

/// Runs `request` repeatedly during this client's turns, and returns each run's latency in µs.
async fn repeat(turns: Turns, request: impl AsyncFn()) -> Vec<u64> {
    let deadline = Instant::now() + turns.round;
    let mut latencies = Vec::new();
    while Instant::now() < deadline {
        turns.wait().await;
        let started = Instant::now();
        request().await;
        latencies.push(started.elapsed().as_micros() as u64);
    }
    latencies
}

/// Runs `future` on a new single-threaded runtime.
pub fn run<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap().block_on(future)
}
