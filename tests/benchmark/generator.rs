//! Load for which no packaged client is fast enough: HTTP/3, full handshakes and visits. Each returns latencies in µs.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use rustls::crypto::CryptoProvider;
use rustls::crypto::aws_lc_rs::{cipher_suite, default_provider, kx_group};
use taberna_tests::client::raw_h2::request_fields;
use taberna_tests::client::raw_h3::{self, RawH3};
use taberna_tests::{H3, Protocol, Target, pki};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::task::JoinSet;

use crate::turns::Turns;

type File = (&'static str, usize);

/// It offers one cipher and one key exchange, which every server has.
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

pub fn quic(target: &Target, file: File, connections: usize, streams: usize, turns: Turns) -> Vec<u64> {
    run(async {
        let mut clients = Vec::new();
        for _ in 0..2 * connections {
            // Now and then nginx refuses quinn's transport parameters.
            if clients.len() < connections
                && let Ok(connection) = target.start_quic().unwrap().1.await
            {
                clients.push(RawH3::over(connection).await.unwrap());
            }
        }
        assert_eq!(clients.len(), connections);
        let (request, mut tasks) = (Bytes::from(raw_h3::headers(&request_fields(file.0))), JoinSet::new());
        for client in clients.iter().flat_map(|client| std::iter::repeat_n(client, streams)) {
            let (connection, request) = (client.connection.clone(), request.clone());
            tasks.spawn_local(repeat(turns, async move || fetch(&connection, request.clone(), file.1).await));
        }
        let latencies = tasks.join_all().await.concat();
        clients.iter().for_each(|client| client.connection.close(0x100_u32.into(), b""));
        tokio::time::sleep(Duration::from_millis(5)).await;
        latencies
    })
}

pub fn handshakes(target: &Target, file: File, protocol: Protocol, turns: Turns) -> Vec<u64> {
    run(async {
        let mut tasks = JoinSet::new();
        for target in std::iter::repeat_n(target.clone(), 16) {
            let connector = tokio_rustls::TlsConnector::from(target.tls_config("http/1.1"));
            let over_quic = async move |target: &Target| {
                let client = RawH3::over(target.start_quic().unwrap().1.await.unwrap()).await.unwrap();
                fetch(&client.connection, raw_h3::headers(&request_fields(file.0)).into(), file.1).await;
                client.connection.close(0x100_u32.into(), b"");
            };
            let over_tcp = async move |target: &Target| {
                let socket = tokio::net::TcpStream::connect(target.address).await.unwrap();
                socket.set_nodelay(true).unwrap();
                let (mut stream, mut response) =
                    (connector.connect("localhost".try_into().unwrap(), socket).await.unwrap(), Vec::new());
                stream
                    .write_all(
                        format!("GET {} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n", file.0).as_bytes(),
                    )
                    .await
                    .unwrap();
                _ = stream.read_to_end(&mut response).await;
                assert!(response.starts_with(b"HTTP/1.1 200") && response.len() > file.1);
            };
            tasks.spawn_local(repeat(turns, async move || {
                if protocol == H3 { over_quic(&target).await } else { over_tcp(&target).await }
            }));
        }
        tasks.join_all().await.concat()
    })
}

/// Each makes a connection and asks for all the files at once, with a browser's windows.
pub fn visits(target: &Target, files: &'static [File], protocol: Protocol, turns: Turns) -> Vec<u64> {
    let over_quic = async move |target: &Target| {
        // Now and then nginx refuses quinn's transport parameters.
        let connection = match target.start_quic().unwrap().1.await {
            Ok(connection) => connection,
            Err(_) => target.start_quic().unwrap().1.await.unwrap(),
        };
        let (client, mut fetches) = (RawH3::over(connection).await.unwrap(), JoinSet::new());
        for (path, length) in files {
            let (connection, request) = (client.connection.clone(), raw_h3::headers(&request_fields(path)));
            fetches.spawn_local(async move { fetch(&connection, request.into(), *length).await });
        }
        fetches.join_all().await;
        client.connection.close(0x100_u32.into(), b"");
    };
    let over_tcp = async move |target: &Target| {
        let socket = tokio::net::TcpStream::connect(target.address).await.unwrap();
        socket.set_nodelay(true).unwrap();
        let connector = tokio_rustls::TlsConnector::from(target.tls_config("h2"));
        let stream = connector.connect("localhost".try_into().unwrap(), socket).await.unwrap();
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(6 << 20).initial_connection_window_size(15 << 20).initial_max_send_streams(100);
        let (mut sender, connection) = builder.handshake::<_, Bytes>(stream).await.unwrap();
        let (connection, mut fetches) = (tokio::task::spawn_local(connection), JoinSet::new());
        for (path, length) in files {
            sender = sender.ready().await.unwrap();
            let request = http::Request::get(format!("https://localhost{path}")).body(()).unwrap();
            let response = sender.send_request(request, true).unwrap().0;
            fetches.spawn_local(async move {
                let ((head, mut body), mut received) = (response.await.unwrap().into_parts(), 0);
                while let Some(data) = body.data().await {
                    received += data.unwrap().len();
                }
                assert!(head.status == 200 && received == *length);
            });
        }
        fetches.join_all().await;
        drop(sender);
        _ = connection.await;
    };
    run(async {
        let mut tasks = JoinSet::new();
        for target in std::iter::repeat_n(target.clone(), 4) {
            tasks.spawn_local(repeat(turns, async move || {
                if protocol == H3 { over_quic(&target).await } else { over_tcp(&target).await }
            }));
        }
        tasks.join_all().await.concat()
    })
}

async fn fetch(connection: &quinn::Connection, request: Bytes, length: usize) {
    let (mut send, mut receive) = connection.open_bi().await.unwrap();
    send.write_chunk(request).await.unwrap();
    send.finish().unwrap();
    let (mut chunks, mut received, mut head) = ([const { Bytes::new() }; 32], 0, Vec::new());
    while let Some(count) = receive.read_chunks(&mut chunks).await.unwrap() {
        for chunk in &chunks[..count] {
            received += chunk.len();
            head.extend(chunk.iter().take(600 - head.len()));
        }
    }
    assert!(received > length && raw_h3::parse_head(&head).is_some_and(|(status, _)| status == 200));
}

async fn repeat(turns: Turns, request: impl AsyncFn()) -> Vec<u64> {
    let (deadline, mut latencies) = (Instant::now() + turns.round, Vec::new());
    while Instant::now() < deadline {
        turns.wait().await;
        let started = Instant::now();
        request().await;
        latencies.push(started.elapsed().as_micros() as u64);
    }
    latencies
}

pub fn run<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default()).unwrap().block_on(future)
}
