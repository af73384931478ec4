//! Directory listings, as a page or as JSON.
//!
//! The page works under `default-src 'self'`: it sorts by links, and its stylesheet is the directory's own URL
//! with `?style`.

use std::cmp::Ordering;
use std::fmt::Write;
use std::rc::Rc;
use std::sync::Arc;

use bytes::Bytes;
use http::header::{self, HeaderValue};
use sha2::{Digest as _, Sha256};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use super::exchange::Exchange;
use super::negotiation;
use super::path::{SafePath, encode_name};
use super::response::Response;
use super::site::Site;
use crate::files::content::Content;
use crate::files::directory::{self, Item};
use crate::files::root::Root;
use crate::files::{offload, refusals};
use crate::send_memory::MemoryCounter;

const STYLESHEET: &str = concat!(include_str!("page.css"), include_str!("listing.css"));
const MAX_ITEMS: usize = 200_000;
/// Once slow clients hold this much in listings, a further large one is refused.
const MAX_BYTES_IN_FLIGHT: u64 = 32 * 1024 * 1024;
const SMALL_LISTING: usize = 16 * 1024;
const PER_CONNECTION: usize = 2;

static IN_FLIGHT: MemoryCounter = MemoryCounter::new();

/// A large one keeps its connection's turn until it has been sent.
struct Rendered {
    text: Bytes,
    _own_turn: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Rendered {
    fn as_ref(&self) -> &[u8] {
        &self.text
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Order {
    column: Column,
    descending: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Column {
    Name,
    Size,
    Modified,
}

const COLUMNS: [(Column, &str, &str); 3] =
    [(Column::Name, "name", "Name"), (Column::Size, "size", "Size"), (Column::Modified, "date", "Modified (UTC)")];

pub async fn send(exchange: &Exchange, site: &Site, root: &'static Root, path: &SafePath) -> Response {
    let send = |bytes, digest, media_type| {
        exchange.send_content(Rc::new(Content::generated(bytes, digest)), HeaderValue::from_static(media_type))
    };
    let query = exchange.request.uri.query().unwrap_or_default();
    if query == "style" {
        return send(
            Bytes::from_static(STYLESHEET.as_bytes()),
            Sha256::digest(STYLESHEET).into(),
            "text/css; charset=utf-8",
        );
    }
    let (order, as_json) = (Order::of_query(query), negotiation::prefers_json(&exchange.request.headers));
    let (dotfiles, listed) = (site.vhost.dotfiles, path.clone());
    let own_turns = exchange.client.listing_turns.get_or_init(|| Arc::new(Semaphore::new(PER_CONNECTION)));
    let own_turn = Arc::clone(own_turns).acquire_owned().await.ok();
    let rendered = offload::run(root.listing_queue(), move || {
        let (mut items, truncated) = directory::read(root, listed.as_bytes(), dotfiles, MAX_ITEMS)?;
        items.sort_unstable_by(|a, b| order.compare(a, b));
        let mut text = if as_json { json(&items) } else { page(&listed, &items, order, truncated) }.into_bytes();
        if text.len() > SMALL_LISTING && IN_FLIGHT.bytes() > MAX_BYTES_IN_FLIGHT {
            return Err(std::io::Error::from_raw_os_error(libc::ENOMEM));
        }
        text.shrink_to_fit();
        let digest = Sha256::digest(&text).into();
        let own_turn = own_turn.filter(|_| text.len() > SMALL_LISTING);
        Ok((Bytes::from_owner(Rendered { text: IN_FLIGHT.track(text), _own_turn: own_turn }), digest))
    });
    match rendered.await {
        Ok((bytes, digest)) => {
            send(bytes, digest, if as_json { "application/json" } else { "text/html; charset=utf-8" })
                .with(header::VARY, const { HeaderValue::from_static("Accept") })
        }
        Err(error) => refusals::note(root, path.as_bytes(), &error).into(),
    }
}

impl Order {
    fn of_query(query: &str) -> Self {
        let value = |key: &str| {
            query.split('&').filter_map(|pair| pair.split_once('=')).find(|pair| pair.0 == key).map(|pair| pair.1)
        };
        let column =
            COLUMNS.iter().find(|column| Some(column.1) == value("sort")).map_or(Column::Name, |column| column.0);
        Self { column, descending: value("order") == Some("desc") }
    }

    /// Directories come first either way.
    fn compare(self, a: &Item, b: &Item) -> Ordering {
        let by_column = match self.column {
            Column::Name => Ordering::Equal,
            Column::Size => a.size.cmp(&b.size),
            Column::Modified => a.modified.cmp(&b.modified),
        };
        let ordering = by_column.then_with(|| natural(&a.name).cmp(natural(&b.name))).then_with(|| a.name.cmp(&b.name));
        a.size.is_some().cmp(&b.size.is_some()).then(if self.descending { ordering.reverse() } else { ordering })
    }
}

/// A key by which `img2` sorts before `img10`, whatever the case. A number stands where the digits do among the bytes.
fn natural(name: &[u8]) -> impl Iterator<Item = (u8, usize, &[u8])> {
    name.chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit()).map(|piece| {
        if !piece[0].is_ascii_digit() {
            return (piece[0].to_ascii_lowercase(), 0, &[][..]);
        }
        let digits = &piece[piece.iter().take_while(|&&digit| digit == b'0').count()..];
        (b'0', digits.len(), digits)
    })
}

fn json(items: &[Item]) -> String {
    let mut out = String::from("[");
    for (index, item) in items.iter().enumerate() {
        let object = serde_json::json!({
            "name": String::from_utf8_lossy(&item.name),
            "url": link(item),
            "type": if item.size.is_some() { "file" } else { "directory" },
            "size": item.size,
            "modified": timestamp(item).to_string(),
        });
        _ = write!(out, "{}\n{object}", if index == 0 { "" } else { "," });
    }
    out + "\n]\n"
}

fn page(path: &SafePath, items: &[Item], order: Order, truncated: bool) -> String {
    let mut out = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n<title>Index of {}</title>\n\
         <link rel=\"stylesheet\" href=\"?style\">\n<main>\n<h1>",
        escape(path.as_bytes())
    );
    let segments: Vec<&[u8]> = path.as_bytes().split_inclusive(|&byte| byte == b'/').collect();
    for (index, segment) in segments.iter().enumerate() {
        _ = write!(out, "<a href=\"./{}\">{}</a>", "../".repeat(segments.len() - 1 - index), escape(segment));
    }
    out += "</h1>\n<table>\n<thead><tr>";
    for (column, key, title) in COLUMNS {
        let (state, next) = match (column == order.column, order.descending) {
            (true, false) => (" aria-sort=\"ascending\"", "desc"),
            (true, true) => (" aria-sort=\"descending\"", "asc"),
            (false, _) => ("", "asc"),
        };
        _ = write!(out, "<th{state}><a href=\"?sort={key}&amp;order={next}\">{title}</a>");
    }
    out += "\n<tbody>\n";
    if segments.len() > 1 {
        out += "<tr><td><a href=\"../\">../</a><td><td>\n";
    }
    for item in items {
        let (slash, size) = item.size.map_or(("/", "–".into()), |size| ("", human_size(size)));
        let (link, name, date) = (link(item), escape(&item.name), timestamp(item).strftime("%Y-%m-%d %H:%M"));
        _ = writeln!(out, "<tr><td><a href=\"{link}\">{name}{slash}</a><td>{size}<td>{date}");
    }
    let count = |amount: usize, noun: &str| format!("{amount} {noun}{}", if amount == 1 { "" } else { "s" });
    let files = items.iter().filter(|item| item.size.is_some()).count();
    _ = write!(out, "</table>\n<p>{}, {}", count(items.len() - files, "folder"), count(files, "file"));
    if truncated {
        _ = write!(out, ". There are more; only {MAX_ITEMS} entries are listed.");
    }
    out + "</p>\n</main>\n"
}

fn link(item: &Item) -> String {
    format!("{}{}", encode_name(&item.name), if item.size.is_some() { "" } else { "/" })
}

fn timestamp(item: &Item) -> jiff::Timestamp {
    jiff::Timestamp::from_second(item.modified).unwrap_or_default()
}

fn human_size(bytes: u64) -> String {
    match bytes.checked_ilog2().unwrap_or(0) as usize / 10 {
        0 => format!("{bytes} B"),
        power => format!("{:.1} {}iB", bytes as f64 / (1_u64 << (10 * power)) as f64, &"KMGTPE"[power - 1..power]),
    }
}

fn escape(name: &[u8]) -> String {
    let mut out = String::with_capacity(name.len());
    for character in String::from_utf8_lossy(name).chars() {
        match character {
            '&' => out += "&amp;",
            '<' => out += "&lt;",
            '>' => out += "&gt;",
            '"' => out += "&quot;",
            // Direction overrides can make `a\u{202e}txt.exe` look like a text file.
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => out.push(char::REPLACEMENT_CHARACTER),
            _ if character.is_control() => out.push(char::REPLACEMENT_CHARACTER),
            _ => out.push(character),
        }
    }
    out
}
