//! Requests like a browser's. They have a browser's headers, and on HTTP/3 they use Huffman coding and the server's
//! QPACK dynamic table, if the server offers one.

use std::cell::RefCell;
use std::collections::HashMap;

use anyhow::Result;
use bytes::Bytes;
use compcol::hpack::HeaderField;
use compcol::qpack::QpackEncoder;
use quinn::{Connection, RecvStream, SendStream};
use tokio::io::{AsyncReadExt, BufReader};
use tokio::sync::{Mutex, watch};

use super::raw_h2::request_fields;
use super::raw_h3::{self, RawH3};

/// The headers of Chromium's request for a picture.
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
/// The encoder does not track which entries are in use, so it must never have to evict. Later paths stay out of the table.
const MAX_PATHS_IN_TABLE: usize = 40;
/// A smaller dynamic table is not used.
const MIN_TABLE_CAPACITY: u64 = 4096;
/// This client does not count its blocked streams. So it lets requests block only if the server allows as many blocked
/// streams as there can be requests.
const MIN_BLOCKED_STREAMS: u64 = 100;

/// What the client does with the server's dynamic table.
#[derive(Clone, Copy, PartialEq)]
pub enum Table {
    Used,
    Ignored,
}

/// An HTTP/3 client that encodes its requests as a browser does.
pub struct BrowserH3 {
    pub connection: Connection,
    /// The control stream must stay open as long as the connection does.
    _control: SendStream,
    encoder_stream: Mutex<SendStream>,
    decoder: watch::Receiver<ServerDecoder>,
    encoder: RefCell<Option<QpackEncoder>>,
    /// The requests whose fields have already been inserted into the dynamic table.
    requests: RefCell<HashMap<RequestKey, EncodedRequest>>,
}

/// The parts in which this client's requests differ.
#[derive(PartialEq, Eq, Hash)]
struct RequestKey {
    path: String,
    priority: String,
}

/// What the server has said about its QPACK decoder.
#[derive(Clone, Copy, Default)]
struct ServerDecoder {
    /// The capacity of the table that we may use, once the server's SETTINGS have come.
    capacity: Option<u64>,
    /// Whether a request may refer to entries that have not arrived yet.
    allows_blocking: bool,
    /// How many inserts the server has acknowledged (RFC 9204 §2.1.4).
    known_received_count: u64,
}

/// A request's HEADERS frame in two forms: `indexed` refers to the dynamic table, and `literal` does not.
struct EncodedRequest {
    literal: Bytes,
    indexed: Bytes,
    /// How many inserts the server needs to read `indexed`.
    required_insert_count: u64,
}

impl EncodedRequest {
    fn frame_for(&self, decoder: ServerDecoder) -> Bytes {
        if decoder.allows_blocking || decoder.known_received_count >= self.required_insert_count {
            self.indexed.clone()
        } else {
            self.literal.clone()
        }
    }
}

/// Returns [`HEADERS`] with the given `Priority` header, or without one if `priority` is empty.
pub fn headers(priority: &str) -> impl Iterator<Item = (&str, &str)> {
    let others = HEADERS.into_iter().filter(|(name, _)| *name != "priority");
    others.chain((!priority.is_empty()).then_some(("priority", priority)))
}

pub fn request_h2(path: &str, priority: &str) -> http::Request<()> {
    let request = http::Request::get(format!("https://localhost{path}"));
    headers(priority).fold(request, |request, (name, value)| request.header(name, value)).body(()).unwrap()
}

impl BrowserH3 {
    /// Opens the control stream and the QPACK encoder stream on an established QUIC connection.
    pub async fn from_connection(connection: Connection, table: Table) -> Result<Self> {
        let RawH3 { connection, control } = RawH3::from_connection(connection).await?;
        let mut encoder_stream = connection.open_uni().await?;
        encoder_stream.set_priority(1)?;
        encoder_stream.write_all(&[raw_h3::ENCODER_STREAM]).await?;
        let (decoder_sender, decoder) = watch::channel(ServerDecoder::default());
        let accepting = connection.clone();
        tokio::spawn(async move {
            while let Ok(stream) = accepting.accept_uni().await {
                tokio::spawn(read_server_stream(stream, table, decoder_sender.clone()));
            }
        });
        Ok(Self {
            connection,
            _control: control,
            encoder_stream: encoder_stream.into(),
            decoder,
            encoder: RefCell::default(),
            requests: RefCell::default(),
        })
    }

    /// Waits for the server's SETTINGS. Requests that are sent earlier do not use the dynamic table.
    pub async fn await_settings(&self) -> Result<()> {
        self.decoder.clone().wait_for(|decoder| decoder.capacity.is_some()).await?;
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
        let key = RequestKey { path: path.to_owned(), priority: priority.to_owned() };
        if let Some(request) = self.requests.borrow().get(&key) {
            return Ok(request.frame_for(*self.decoder.borrow()));
        }
        let is_table_full = self.requests.borrow().len() >= MAX_PATHS_IN_TABLE;
        let to_field = |(name, value): (&str, &str)| match name {
            ":path" if is_table_full => HeaderField::sensitive(name.as_bytes(), value.as_bytes()),
            _ => HeaderField::new(name.as_bytes(), value.as_bytes()),
        };
        let fields: Vec<HeaderField> =
            request_fields(path).into_iter().chain(headers(priority)).map(to_field).collect();
        let literal = Bytes::from(raw_h3::frame(raw_h3::HEADERS, &QpackEncoder::new().encode_field_section(&fields)));
        let Some(capacity) = self.decoder.borrow().capacity else {
            return Ok(literal);
        };
        // The inserts must be written in the order that they are made.
        let mut encoder_stream = self.encoder_stream.lock().await;
        let new_encoder = || QpackEncoder::with_dynamic_table(capacity as usize);
        let encoded = self.encoder.borrow_mut().get_or_insert_with(new_encoder).encode(&fields);
        encoder_stream.write_all(&encoded.encoder_stream).await?;
        let request = EncodedRequest {
            literal,
            indexed: raw_h3::frame(raw_h3::HEADERS, &encoded.field_section).into(),
            // With so few entries the count takes one byte and never wraps (RFC 9204 §4.5.1.1).
            required_insert_count: encoded.field_section[0].saturating_sub(1).into(),
        };
        let frame = request.frame_for(*self.decoder.borrow());
        self.requests.borrow_mut().insert(key, request);
        Ok(frame)
    }
}

async fn read_server_stream(
    stream: RecvStream,
    table: Table,
    decoder_sender: watch::Sender<ServerDecoder>,
) -> Result<()> {
    let mut stream = BufReader::new(stream);
    match stream.read_u8().await? {
        raw_h3::CONTROL_STREAM => read_settings(&mut stream, table, &decoder_sender).await?,
        raw_h3::DECODER_STREAM => read_insert_count_increments(&mut stream, &decoder_sender).await?,
        _ => {}
    }
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;
    Ok(())
}

async fn read_settings(
    stream: &mut BufReader<RecvStream>,
    table: Table,
    decoder_sender: &watch::Sender<ServerDecoder>,
) -> Result<()> {
    let mut start = vec![raw_h3::CONTROL_STREAM];
    let settings = loop {
        start.push(stream.read_u8().await?);
        if let Some(settings) = raw_h3::parse_settings(&start) {
            break settings;
        }
    };
    let setting = |identifier| settings.get(&identifier).copied().unwrap_or(0);
    let capacity = setting(raw_h3::QPACK_MAX_TABLE_CAPACITY);
    let is_usable = table == Table::Used && capacity >= MIN_TABLE_CAPACITY;
    decoder_sender.send_modify(|decoder| {
        decoder.capacity = Some(if is_usable { capacity } else { 0 });
        decoder.allows_blocking = setting(raw_h3::QPACK_BLOCKED_STREAMS) >= MIN_BLOCKED_STREAMS;
    });
    Ok(())
}

/// Reads the server's QPACK decoder stream (RFC 9204 §4.4), and adds up its Insert Count Increments. The other
/// instructions are skipped, because they say nothing new about requests that never block.
async fn read_insert_count_increments(
    stream: &mut BufReader<RecvStream>,
    decoder_sender: &watch::Sender<ServerDecoder>,
) -> Result<()> {
    loop {
        let first = stream.read_u8().await?;
        let is_section_acknowledgment = first & 0b1000_0000 != 0;
        let prefix_mask = if is_section_acknowledgment { 0b0111_1111 } else { 0b0011_1111 };
        let mut value = u64::from(first & prefix_mask);
        let mut continues = first & prefix_mask == prefix_mask;
        let mut shift = 0;
        while continues {
            let byte = stream.read_u8().await?;
            value += u64::from(byte & 0b0111_1111) << shift;
            shift += 7;
            continues = byte & 0b1000_0000 != 0;
        }
        let is_insert_count_increment = first & 0b1100_0000 == 0;
        if is_insert_count_increment {
            decoder_sender.send_modify(|decoder| decoder.known_received_count += value);
        }
    }
}
