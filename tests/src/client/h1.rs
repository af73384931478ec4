//! HTTP/1.1, byte by byte as the test wants it.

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
    /// Of the body, or of the current chunk.
    left: u64,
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

    /// The next response to a GET.
    pub fn response(&mut self) -> Result<Response> {
        self.head(true)?.finish()
    }

    /// Waits for a byte or for the end.
    pub fn is_closed(&mut self) -> bool {
        self.0.fill_buf().map_or_else(|error| error.kind() != ErrorKind::WouldBlock, <[u8]>::is_empty)
    }

    pub(super) fn begin(&mut self, request: &Request, host: &str) -> Result<Download<'_>> {
        let fields: String = request.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        self.write(format!("{} {} HTTP/1.1\r\nHost: {host}\r\n{fields}\r\n", request.method, request.path))?;
        self.head(request.method != "HEAD")
    }

    fn head(&mut self, may_have_body: bool) -> Result<Download<'_>> {
        let mut response = Response::default();
        loop {
            let line = self.line()?;
            response.status = line
                .strip_prefix("HTTP/1.")
                .and_then(|rest| rest.get(2..5)?.parse().ok())
                .with_context(|| format!("bad status line {line:?}"))?;
            response.headers = self.fields()?;
            if response.status >= 200 {
                break;
            }
            response.early_hints.push(std::mem::take(&mut response.headers));
        }
        let has_body = may_have_body && ![204, 304].contains(&response.status);
        let more_chunks = has_body && response.header("transfer-encoding") == "chunked";
        let left =
            if has_body && !more_chunks { response.header("content-length").parse().context("no length")? } else { 0 };
        Ok(Download { response, body: Box::new(Body { client: self, left, more_chunks }) })
    }

    fn fields(&mut self) -> Result<HeaderMap> {
        let mut fields = HeaderMap::new();
        while let Some((name, value)) = self.line()?.split_once(':') {
            fields.append(name.parse::<HeaderName>()?, HeaderValue::from_bytes(value.trim().as_bytes())?);
        }
        Ok(fields)
    }

    fn line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.0.read_line(&mut line)?;
        Ok(line.strip_suffix("\r\n").context("the connection has ended")?.to_owned())
    }
}

impl BodyReader for Body<'_> {
    fn next(&mut self, trailers: &mut HeaderMap) -> Result<Option<Bytes>> {
        if self.left == 0 && self.more_chunks {
            self.left = u64::from_str_radix(&self.client.line()?, 16)?;
            if self.left == 0 {
                (self.more_chunks, *trailers) = (false, self.client.fields()?);
            }
        }
        if self.left == 0 {
            return Ok(None);
        }
        let available = self.client.0.fill_buf()?;
        ensure!(!available.is_empty(), "the body was cut short");
        let chunk = Bytes::copy_from_slice(&available[..self.left.min(available.len() as u64) as usize]);
        self.client.0.consume(chunk.len());
        self.left -= chunk.len() as u64;
        ensure!(self.left > 0 || !self.more_chunks || self.client.line()?.is_empty(), "a chunk is too long");
        Ok(Some(chunk))
    }
}
