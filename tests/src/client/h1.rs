//! An HTTP/1.1 client without a library, so that a test can send any bytes, also invalid ones.

use std::io::{BufRead, BufReader, ErrorKind, Read, Write};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};

use super::{BodyReader, Download, Request, Response};

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Client(BufReader<Box<dyn Stream>>);

struct Body<'a> {
    client: &'a mut Client,
    /// The unread bytes of the body, or of the current chunk if the body is chunked.
    remaining: u64,
    /// Whether the body is chunked and its last chunk is still to come.
    more_chunks: bool,
}

impl Client {
    pub fn new(stream: impl Stream + 'static) -> Self {
        Self(BufReader::with_capacity(64 * 1024, Box::new(stream)))
    }

    pub fn write(&mut self, bytes: impl AsRef<[u8]>) -> Result<()> {
        self.0.get_mut().write_all(bytes.as_ref())?;
        Ok(self.0.get_mut().flush()?)
    }

    /// Reads the next response, which must be the answer to a GET.
    pub fn response(&mut self) -> Result<Response> {
        self.read_head("GET")?.finish()
    }

    /// Waits until a byte arrives, the connection ends or the read times out. Returns whether it has ended.
    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().map_or_else(|error| error.kind() != ErrorKind::WouldBlock, <[u8]>::is_empty)
    }

    pub(super) fn begin(&mut self, request: &Request, host: &str) -> Result<Download<'_>> {
        let fields: String = request.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        self.write(format!("{} {} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n", request.method, request.path))?;
        self.read_head(&request.method)
    }

    /// Reads any interim responses, and then the final status line and headers. `method` is the request's.
    fn read_head(&mut self, method: &str) -> Result<Download<'_>> {
        let mut response = Response::default();
        loop {
            let line = self.read_line()?;
            response.status = line
                .strip_prefix("HTTP/1.")
                .and_then(|rest| rest.get(2..5)?.parse().ok())
                .with_context(|| format!("bad status line {line:?}"))?;
            response.headers = self.read_fields()?;
            if response.status >= 200 {
                break;
            }
            response.early_hints.push(std::mem::take(&mut response.headers));
        }
        let has_body = method != "HEAD" && ![204, 304].contains(&response.status);
        let more_chunks = has_body && response.header("transfer-encoding") == "chunked";
        let remaining =
            if has_body && !more_chunks { response.header("content-length").parse().context("no length")? } else { 0 };
        Ok(Download { response, body: Box::new(Body { client: self, remaining, more_chunks }) })
    }

    fn read_fields(&mut self) -> Result<HeaderMap> {
        let mut fields = HeaderMap::new();
        while let Some((name, value)) = self.read_line()?.split_once(':') {
            fields.append(name.parse::<HeaderName>()?, HeaderValue::from_bytes(value.trim().as_bytes())?);
        }
        Ok(fields)
    }

    fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.strip_suffix("\r\n").context("the connection has ended")?.to_owned())
    }
}

impl BodyReader for Body<'_> {
    fn next(&mut self, trailers: &mut HeaderMap) -> Result<Option<Bytes>> {
        if self.remaining == 0 && self.more_chunks {
            self.remaining = u64::from_str_radix(&self.client.read_line()?, 16)?;
            if self.remaining == 0 {
                *trailers = self.client.read_fields()?;
                self.more_chunks = false;
            }
        }
        if self.remaining == 0 {
            return Ok(None);
        }
        let available = self.client.0.fill_buf()?;
        ensure!(!available.is_empty(), "the body was cut short");
        let chunk = Bytes::copy_from_slice(&available[..self.remaining.min(available.len() as u64) as usize]);
        self.client.0.consume(chunk.len());
        self.remaining -= chunk.len() as u64;
        if self.remaining == 0 && self.more_chunks {
            let rest_of_line = self.client.read_line()?;
            ensure!(rest_of_line.is_empty(), "a chunk is too long");
        }
        Ok(Some(chunk))
    }
}
