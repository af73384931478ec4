//! Several requests at once on one HTTP/2 or HTTP/3 connection, with a browser's headers and windows: who got what, and when.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use tokio::sync::Notify;

use super::browser::{self, BrowserH3, Table};
use super::{Protocol, Target};

const STREAM_WINDOW: u32 = 6 << 20;
const CONNECTION_WINDOW: u32 = 15 << 20;

#[derive(Clone, Default)]
pub struct Entry {
    pub path: String,
    /// The header, unless empty.
    pub priority: &'static str,
    /// It is asked for once the connection has brought this many bytes.
    pub after: u64,
    /// The race goes on until all of these have finished.
    pub is_awaited: bool,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub bytes: u64,
    /// From its request to its end: the time, and the bytes of other responses.
    pub finished: Option<(Duration, u64)>,
}

#[derive(Clone)]
enum Sender {
    H2(h2::client::SendRequest<Bytes>),
    H3(Rc<BrowserH3>),
}

#[derive(Default)]
struct Progress {
    outcomes: RefCell<Vec<Outcome>>,
    total: Cell<u64>,
    changed: Notify,
}

impl Entry {
    pub fn new(path: &str, priority: &'static str) -> Self {
        Self { path: path.into(), priority, ..Self::default() }
    }

    pub fn awaited_after(self, after: u64) -> Self {
        Self { after, is_awaited: true, ..self }
    }
}

/// It ends after `limit` at the latest. If no entry is awaited, it ends when `enough` bytes have come.
pub fn run(
    target: &Target,
    protocol: Protocol,
    entries: &[Entry],
    enough: u64,
    limit: Duration,
) -> Result<Vec<Outcome>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
    runtime.block_on(async {
        let sender = tokio::time::timeout(crate::PATIENCE, connect(target, protocol)).await??;
        let progress =
            Rc::new(Progress { outcomes: vec![Outcome::default(); entries.len()].into(), ..Progress::default() });
        let race = async {
            let mut waiting: Vec<(usize, Entry)> = entries.iter().cloned().enumerate().collect();
            loop {
                for (index, entry) in waiting.extract_if(.., |(_, entry)| entry.after <= progress.total.get()) {
                    tokio::task::spawn_local(fetch(sender.clone(), entry, index, Rc::clone(&progress)));
                }
                progress.changed.notified().await;
                let outcomes = progress.outcomes.borrow();
                let is_done = entries
                    .iter()
                    .zip(&*outcomes)
                    .all(|(entry, outcome)| !entry.is_awaited || outcome.finished.is_some());
                if is_done && progress.total.get() >= enough {
                    break;
                }
            }
        };
        _ = tokio::time::timeout(limit, race).await;
        let outcomes = progress.outcomes.borrow().clone();
        if let Sender::H3(client) = sender {
            client.connection.close(0x100_u32.into(), b"");
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        Ok(outcomes)
    })
}

async fn connect(target: &Target, protocol: Protocol) -> Result<Sender> {
    if protocol == Protocol::H2 {
        let tcp = tokio::net::TcpStream::connect(target.address).await?;
        tcp.set_nodelay(true)?;
        let stream = tokio_rustls::TlsConnector::from(target.tls_config("h2"))
            .connect(target.name.clone().try_into()?, tcp)
            .await?;
        let mut builder = h2::client::Builder::new();
        builder
            .initial_max_send_streams(100)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, connection) = builder.handshake(stream).await?;
        tokio::task::spawn_local(connection);
        return Ok(Sender::H2(sender));
    }
    let mut transport = quinn::TransportConfig::default();
    transport.stream_receive_window(STREAM_WINDOW.into()).receive_window(CONNECTION_WINDOW.into());
    let connection = target.start_quic_with(transport)?.1.await?;
    Ok(Sender::H3(Rc::new(BrowserH3::over(connection, Table::Used).await?)))
}

async fn fetch(sender: Sender, entry: Entry, index: usize, progress: Rc<Progress>) -> Result<()> {
    let (asked_at, total_before) = (Instant::now(), progress.total.get());
    let note = |bytes: usize| {
        progress.outcomes.borrow_mut()[index].bytes += bytes as u64;
        progress.total.update(|total| total + bytes as u64);
        progress.changed.notify_one();
    };
    match sender {
        Sender::H2(sender) => {
            let request = browser::request_h2(&entry.path, entry.priority);
            let response = sender.ready().await?.send_request(request, true)?.0.await?;
            anyhow::ensure!(response.status() == 200);
            let mut body = response.into_body();
            while let Some(chunk) = body.data().await.transpose()? {
                body.flow_control().release_capacity(chunk.len())?;
                note(chunk.len());
            }
        }
        Sender::H3(client) => {
            let mut receive = client.get(&entry.path, entry.priority).await?;
            while let Some(chunk) = receive.read_chunk(usize::MAX, true).await? {
                note(chunk.bytes.len());
            }
        }
    }
    let outcome = &mut progress.outcomes.borrow_mut()[index];
    outcome.finished = Some((asked_at.elapsed(), progress.total.get() - total_before - outcome.bytes));
    progress.changed.notify_one();
    Ok(())
}
