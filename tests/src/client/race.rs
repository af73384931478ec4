//! Runs a race: several concurrent requests on one HTTP/2 or HTTP/3 connection, with a browser's headers and flow
//! control windows. It records how much of each response arrived, and when. Tests use it to observe the server's
//! scheduling.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::{Duration, Instant};

use anyhow::Result;
use bytes::Bytes;
use tokio::sync::Notify;

use super::browser::{self, BrowserH3, Table};
use super::raw_h3::H3_NO_ERROR;
use super::{Protocol, Target};

/// A browser's flow control window for each stream.
pub const STREAM_WINDOW: u32 = 6 << 20;
/// A browser's flow control window for the connection.
pub const CONNECTION_WINDOW: u32 = 15 << 20;
/// How many HTTP/2 streams the client opens before it knows the server's timeout.
pub const MAX_INITIAL_STREAMS: usize = 100;
/// How long a QUIC client keeps running after it has closed, so that its CONNECTION_CLOSE is sent.
pub const CLOSE_DELAY: Duration = Duration::from_millis(5);

/// One request in a race.
#[derive(Clone, Default)]
pub struct Entry {
    pub path: String,
    /// The value of the `Priority` header. If it is empty, the header is left out.
    pub priority: &'static str,
    /// The request is sent once this many response bytes have arrived on the connection.
    pub after: u64,
    /// Whether the race goes on until this response is complete.
    pub is_awaited: bool,
}

/// What has arrived for one [`Entry`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Outcome {
    pub bytes: u64,
    /// This is set once the response is complete. It holds the time since the request was sent, and the bytes of other
    /// responses that arrived in that time.
    pub finished: Option<(Duration, u64)>,
}

#[derive(Clone)]
enum Sender {
    H2(h2::client::SendRequest<Bytes>),
    H3(Rc<BrowserH3>),
}

/// The state that the requests' tasks share with [`run`].
#[derive(Default)]
struct Progress {
    outcomes: RefCell<Vec<Outcome>>,
    /// The bytes of all responses so far.
    total: Cell<u64>,
    changed: Notify,
}

impl Entry {
    pub fn new(path: &str, priority: &'static str) -> Self {
        Self { path: path.into(), priority, ..Self::default() }
    }

    /// Delays the request until `after` bytes have arrived, and makes the race wait for its response.
    pub fn awaited_after(self, after: u64) -> Self {
        Self { after, is_awaited: true, ..self }
    }
}

/// Runs a race, and returns one outcome for each entry. The race ends when all awaited responses are complete and at
/// least `min_bytes` have arrived, or else after `timeout`.
pub fn run(
    target: &Target,
    protocol: Protocol,
    entries: &[Entry],
    min_bytes: u64,
    timeout: Duration,
) -> Result<Vec<Outcome>> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build_local(Default::default())?;
    runtime.block_on(async {
        let sender = tokio::time::timeout(crate::WAIT_TIMEOUT, connect(target, protocol)).await??;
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
                if is_done && progress.total.get() >= min_bytes {
                    break;
                }
            }
        };
        // A timeout is a normal end. The outcomes show which responses are incomplete.
        _ = tokio::time::timeout(timeout, race).await;
        let outcomes = progress.outcomes.borrow().clone();
        if let Sender::H3(client) = sender {
            client.connection.close(H3_NO_ERROR.into(), b"");
            tokio::time::sleep(CLOSE_DELAY).await;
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
            .initial_max_send_streams(MAX_INITIAL_STREAMS)
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW);
        let (sender, connection) = builder.handshake(stream).await?;
        tokio::task::spawn_local(connection);
        return Ok(Sender::H2(sender));
    }
    let mut transport = quinn::TransportConfig::default();
    transport.stream_receive_window(STREAM_WINDOW.into()).receive_window(CONNECTION_WINDOW.into());
    let connection = target.start_quic_with(transport)?.1.await?;
    Ok(Sender::H3(Rc::new(BrowserH3::from_connection(connection, Table::Used).await?)))
}

async fn fetch(sender: Sender, entry: Entry, index: usize, progress: Rc<Progress>) -> Result<()> {
    let sent_at = Instant::now();
    let total_before = progress.total.get();
    let record_received = |bytes: usize| {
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
                record_received(chunk.len());
            }
        }
        Sender::H3(client) => {
            let mut receive = client.get(&entry.path, entry.priority).await?;
            while let Some(chunk) = receive.read_chunk(usize::MAX, true).await? {
                record_received(chunk.bytes.len());
            }
        }
    }
    let outcome = &mut progress.outcomes.borrow_mut()[index];
    let bytes_of_others = progress.total.get() - total_before - outcome.bytes;
    outcome.finished = Some((sent_at.elapsed(), bytes_of_others));
    progress.changed.notify_one();
    Ok(())
}
