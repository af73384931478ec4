//! Turns the entries of a directory into HTML or JSON. File names are untrusted, so they are always escaped.
//!
//! Writing to a `String` cannot fail, so this file ignores the results of `write!`.

use std::fmt::Write;

use super::sort::{Column, SortOrder};
use crate::files::directory::DirectoryEntry;
use crate::http::path::{SafePath, encode_file_name};

/// Each of these units is 2 to the power of [`BITS_PER_SIZE_UNIT`] times as large as the one before it.
const SIZE_UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
const BITS_PER_SIZE_UNIT: u32 = 10;

/// Returns a JSON array with one object for each entry.
pub fn json(entries: &[DirectoryEntry]) -> String {
    let mut text = String::from("[");
    for (index, entry) in entries.iter().enumerate() {
        let object = serde_json::json!({
            "name": String::from_utf8_lossy(&entry.name),
            "url": relative_url(entry),
            "type": if is_directory(entry) { "directory" } else { "file" },
            "size": entry.size,
            "modified": modified_time(entry).to_string(),
        });
        let separator = if index == 0 { "" } else { "," };
        _ = write!(text, "{separator}\n{object}");
    }
    text.push_str("\n]\n");
    text
}

/// Returns the page for the directory at `path`. The entries must already be sorted in `order`.
///
/// If the directory has more entries than could be listed, `exceeded_limit` is the number that could be listed.
pub fn html(path: &SafePath, entries: &[DirectoryEntry], order: SortOrder, exceeded_limit: Option<usize>) -> String {
    let mut page = format!(
        "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">\n\
         <meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">\n\
         <meta name=\"color-scheme\" content=\"light dark\">\n<title>Index of {}</title>\n\
         <link rel=\"stylesheet\" href=\"?style\">\n<main>\n<h1>",
        escape_html(path.as_bytes())
    );
    let path_segments: Vec<&[u8]> = path.as_bytes().split_inclusive(|&byte| byte == b'/').collect();
    write_breadcrumbs(&mut page, &path_segments);

    page.push_str("</h1>\n<table>\n<thead><tr>");
    for column in Column::ALL {
        write_column_header(&mut page, column, order);
    }
    page.push_str("\n<tbody>\n");
    let has_parent = path_segments.len() > 1;
    if has_parent {
        page.push_str("<tr><td><a href=\"../\">../</a><td><td>\n");
    }
    for entry in entries {
        write_row(&mut page, entry);
    }

    let folder_count = entries.iter().filter(|entry| is_directory(entry)).count();
    let folders = count_with_noun(folder_count, "folder");
    let files = count_with_noun(entries.len() - folder_count, "file");
    _ = write!(page, "</table>\n<p>{folders}, {files}");
    if let Some(limit) = exceeded_limit {
        _ = write!(page, ". There are more; only {limit} entries are listed.");
    }
    page.push_str("</p>\n</main>\n");
    page
}

/// Writes the directory's path, with each segment as a link to that ancestor.
fn write_breadcrumbs(page: &mut String, path_segments: &[&[u8]]) {
    for (index, segment) in path_segments.iter().enumerate() {
        let levels_up = path_segments.len() - 1 - index;
        _ = write!(page, "<a href=\"./{}\">{}</a>", "../".repeat(levels_up), escape_html(segment));
    }
}

/// Writes a header cell whose link sorts by that column. If the table is sorted by it already, the link reverses the
/// order.
fn write_column_header(page: &mut String, column: Column, order: SortOrder) {
    let is_sorted_by_column = column == order.column;
    let aria_sort = if !is_sorted_by_column {
        ""
    } else if order.is_descending {
        " aria-sort=\"descending\""
    } else {
        " aria-sort=\"ascending\""
    };
    let link_order = if is_sorted_by_column && !order.is_descending { "desc" } else { "asc" };
    let sort = column.query_value();
    let title = column.title();
    _ = write!(page, "<th{aria_sort}><a href=\"?sort={sort}&amp;order={link_order}\">{title}</a>");
}

fn write_row(page: &mut String, entry: &DirectoryEntry) {
    let url = relative_url(entry);
    let name = escape_html(&entry.name);
    let slash = if is_directory(entry) { "/" } else { "" };
    let size = entry.size.map_or_else(|| "–".into(), format_size);
    let date = modified_time(entry).strftime("%Y-%m-%d %H:%M");
    _ = writeln!(page, "<tr><td><a href=\"{url}\">{name}{slash}</a><td>{size}<td>{date}");
}

fn is_directory(entry: &DirectoryEntry) -> bool {
    entry.size.is_none()
}

fn relative_url(entry: &DirectoryEntry) -> String {
    let slash = if is_directory(entry) { "/" } else { "" };
    format!("{}{slash}", encode_file_name(&entry.name))
}

/// A time that is out of range is shown as the start of 1970.
fn modified_time(entry: &DirectoryEntry) -> jiff::Timestamp {
    jiff::Timestamp::from_second(entry.modified).unwrap_or_default()
}

/// Returns text such as "1 file" or "2 files".
fn count_with_noun(count: usize, noun: &str) -> String {
    let plural_ending = if count == 1 { "" } else { "s" };
    format!("{count} {noun}{plural_ending}")
}

/// Returns text such as "512 B" or "1.5 MiB".
fn format_size(bytes: u64) -> String {
    let unit_index = bytes.checked_ilog2().unwrap_or(0) / BITS_PER_SIZE_UNIT;
    let unit = SIZE_UNITS[unit_index as usize];
    if unit_index == 0 {
        return format!("{bytes} {unit}");
    }
    let bytes_per_unit = 1_u64 << (BITS_PER_SIZE_UNIT * unit_index);
    format!("{:.1} {unit}", bytes as f64 / bytes_per_unit as f64)
}

/// Escapes a name for use as HTML text. Invalid UTF-8 and characters that could mislead the reader become U+FFFD.
fn escape_html(name: &[u8]) -> String {
    let mut escaped = String::with_capacity(name.len());
    for character in String::from_utf8_lossy(name).chars() {
        match character {
            '&' => escaped.push_str("&amp;"),
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '"' => escaped.push_str("&quot;"),
            // These characters change the direction of text. They can make `a\u{202e}txt.exe` look like a text file.
            '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}' => escaped.push(char::REPLACEMENT_CHARACTER),
            _ if character.is_control() => escaped.push(char::REPLACEMENT_CHARACTER),
            _ => escaped.push(character),
        }
    }
    escaped
}
