//! Requests as a browser makes them: with its headers, Huffman-coded, and through the server's dynamic table if it has one.

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::{Context, Result};
use bytes::Bytes;
use compcol::hpack::HeaderField;
use compcol::qpack::QpackEncoder;
use quinn::{Connection, RecvStream, SendStream};
use tokio::sync::{Mutex, watch};

use super::raw_h2::request_fields;
use super::raw_h3::{self, RawH3};

/// Those of Chromium's request for a picture.
pub const HEADERS: [(&str, &str); 12] = [
    ("sec-ch-ua-platform", "\"Linux\""),
    (
        "user-agent",
        "Mozilla/5.0 (X11; Linux x86_64) AppleWebKit/537.36 (KHTML, like Gecko) Chrome/156.0.0.0 Safari/537.36",
    ),
    ("sec-ch-ua", "\"Chromium\";v=\"156\", \"Not_A Brand\";v=\"24\""),
    ("sec-ch-ua-mobile", "?0"),
    ("accept", "image/avif,image/webp,image/apng,image/svg+xml,image/*,*/*;q=0.8"),
    ("sec-fetch-site", "same-origin"),
    ("sec-fetch-mode", "no-cors"),
    ("sec-fetch-dest", "image"),
    ("referer", "https://localhost/"),
    ("accept-encoding", "gzip, deflate, br, zstd"),
    ("accept-language", "en-US,en;q=0.9"),
    ("priority", "i"),
];
/// The encoder does not listen for acknowledgments, so it must never have to evict. Later paths stay out of the table.
const MAX_PATHS_IN_TABLE: usize = 40;
const MIN_CAPACITY: u64 = 4096;

/// What the client does with the server's dynamic table.
#[derive(Clone, Copy, PartialEq)]
pub enum Table {
    Used,
    Ignored,
}

pub struct BrowserH3 {
    pub connection: Connection,
    _control: SendStream,
    encoder_stream: Mutex<SendStream>,
    /// The capacity of the table that we may use, once the server's SETTINGS have come.
    capacity: watch::Receiver<Option<u64>>,
    encoder: RefCell<Option<QpackEncoder>>,
    /// HEADERS frames that need no further inserts, by path and priority.
    frames: RefCell<HashMap<(String, String), Bytes>>,
}

/// [`HEADERS`] with another priority, or with none if that is empty.
pub fn headers(priority: &str) -> impl Iterator<Item = (&str, &str)> {
    let others = HEADERS.into_iter().filter(|(name, _)| *name != "priority");
    others.chain((!priority.is_empty()).then_some(("priority", priority)))
}

pub fn request_h2(path: &str, priority: &str) -> http::Request<()> {
    let request = http::Request::get(format!("https://localhost{path}"));
    headers(priority).fold(request, |request, (name, value)| request.header(name, value)).body(()).unwrap()
}

impl BrowserH3 {
    pub async fn over(connection: Connection, table: Table) -> Result<Self> {
        let RawH3 { connection, control } = RawH3::over(connection).await?;
        let mut encoder_stream = connection.open_uni().await?;
        encoder_stream.set_priority(1)?;
        encoder_stream.write_all(&[raw_h3::ENCODER_STREAM]).await?;
        let (announce, capacity) = watch::channel(None);
        let accepting = connection.clone();
        tokio::spawn(async move {
            while let Ok(stream) = accepting.accept_uni().await {
                tokio::spawn(read_server_stream(stream, table, announce.clone()));
            }
        });
        Ok(Self {
            connection,
            _control: control,
            encoder_stream: encoder_stream.into(),
            capacity,
            encoder: RefCell::default(),
            frames: RefCell::default(),
        })
    }

    /// Requests before this returns go without the table.
    pub async fn await_settings(&self) -> Result<()> {
        self.capacity.clone().wait_for(Option::is_some).await?;
        Ok(())
    }

    /// Sends a GET, and returns the stream that its response comes on.
    pub async fn get(&self, path: &str, priority: &str) -> Result<RecvStream> {
        let frame = self.headers_frame(path, priority).await?;
        let (mut send, receive) = self.connection.open_bi().await?;
        send.write_chunk(frame).await?;
        send.finish()?;
        Ok(receive)
    }

    async fn headers_frame(&self, path: &str, priority: &str) -> Result<Bytes> {
        let key = (path.to_owned(), priority.to_owned());
        if let Some(frame) = self.frames.borrow().get(&key) {
            return Ok(frame.clone());
        }
        let is_table_full = self.frames.borrow().len() >= MAX_PATHS_IN_TABLE;
        let to_field = |(name, value): (&str, &str)| match name {
            ":path" if is_table_full => HeaderField::sensitive(name.as_bytes(), value.as_bytes()),
            _ => HeaderField::new(name.as_bytes(), value.as_bytes()),
        };
        let fields: Vec<HeaderField> =
            request_fields(path).into_iter().chain(headers(priority)).map(to_field).collect();
        let Some(capacity) = *self.capacity.borrow() else {
            return Ok(raw_h3::frame(raw_h3::HEADERS, &QpackEncoder::new().encode_field_section(&fields)).into());
        };
        // The inserts must be written in the order that they are made.
        let mut encoder_stream = self.encoder_stream.lock().await;
        let new_encoder = || QpackEncoder::with_dynamic_table(capacity as usize);
        let encoded = self.encoder.borrow_mut().get_or_insert_with(new_encoder).encode(&fields);
        encoder_stream.write_all(&encoded.encoder_stream).await?;
        let frame = Bytes::from(raw_h3::frame(raw_h3::HEADERS, &encoded.field_section));
        self.frames.borrow_mut().insert(key, frame.clone());
        Ok(frame)
    }
}

/// Announces the table's capacity if this is the control stream, and drops all else.
async fn read_server_stream(mut stream: RecvStream, table: Table, announce: watch::Sender<Option<u64>>) -> Result<()> {
    let mut start = Vec::new();
    while start.first().is_none_or(|&kind| kind == raw_h3::CONTROL_STREAM) {
        start.extend(stream.read_chunk(usize::MAX, true).await?.context("the stream has ended")?.bytes);
        if let Some(settings) = raw_h3::parse_settings(&start) {
            let setting = |identifier| settings.get(&identifier).copied().unwrap_or(0);
            let capacity = setting(raw_h3::QPACK_MAX_TABLE_CAPACITY);
            let is_usable =
                table == Table::Used && capacity >= MIN_CAPACITY && setting(raw_h3::QPACK_BLOCKED_STREAMS) >= 100;
            announce.send_replace(Some(if is_usable { capacity } else { 0 }));
            break;
        }
    }
    while stream.read_chunk(usize::MAX, true).await?.is_some() {}
    Ok(())
}
