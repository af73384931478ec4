//! One TOML file of the configuration. This module loads and parses its text, and turns byte offsets into line
//! numbers for messages.

use std::cell::LazyCell;
use std::fmt::{self, Display};
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use taberna_ipc::text;
use toml::de::{DeTable, DeValue};

use super::context::ReadContext;
use super::lookalikes;

const MAX_FILE_SIZE: u64 = 64 * 1024 * 1024;
/// The message for a syntax error quotes at most this many characters of the line.
const MAX_QUOTED_CHARACTERS: usize = 120;

/// The text of one configuration file.
pub struct Document {
    /// The path that messages show. For the main file it is as the operator wrote it, so it may be relative.
    pub path: PathBuf,
    text: String,
    /// The byte offset in `text` at which each line starts.
    line_starts: Vec<usize>,
}

/// A line of a configuration file. It is displayed as `path:line`.
#[derive(Clone, Debug)]
pub struct Location {
    file: PathBuf,
    /// The first line has the number 1.
    line_number: usize,
}

impl Document {
    /// Loads the file at `path`. The error is a complete message for the operator.
    pub fn open(path: &Path, working_directory: &Path) -> Result<Self, String> {
        match read_text_file(&working_directory.join(path)) {
            Ok(text) => Ok(Self::new(path, text)),
            Err(reason) => Err(format!("cannot read the configuration {path:?}: {reason}")),
        }
    }

    pub fn new(path: &Path, mut text: String) -> Self {
        // `mode = 0660` is not valid TOML, but it is what operators type. It becomes `mode = 0o660`.
        if let Some(offset) = find_missing_octal_prefix(&text) {
            text.insert(offset, 'o');
        }
        let mut line_starts = vec![0];
        for (newline_offset, _) in text.match_indices('\n') {
            line_starts.push(newline_offset + 1);
        }
        Self { path: path.to_owned(), text, line_starts }
    }

    /// Returns the top-level table. If the text is not valid TOML, this adds a fault for each line that has a syntax
    /// error, and returns None.
    pub fn parse(&self, context: &ReadContext) -> Option<DeTable<'_>> {
        let (top_level, errors) = DeTable::parse_recoverable(&self.text);
        let mut reported_lines = Vec::new();
        for error in &errors {
            let offset = error.span().map_or(0, |span| span.start);
            let location = self.location_at(offset);
            if !reported_lines.contains(&location.line_number) {
                reported_lines.push(location.line_number);
                context.add_fault(self.describe_syntax_error(error, &location));
            }
        }
        if errors.is_empty() { Some(top_level.into_inner()) } else { None }
    }

    fn describe_syntax_error(&self, error: &toml::de::Error, location: &Location) -> String {
        let line = self.line_at(location);
        let cause = lookalikes::describe_invisible_or_quote(line).unwrap_or_else(|| error.message().trim().to_owned());
        let line_start: String = line.trim().chars().take(MAX_QUOTED_CHARACTERS).collect();
        let quoted_line = line_start.replace(char::is_control, " ");
        format!("{location}: not valid TOML: {cause}, in `{quoted_line}`")
    }

    /// Returns the string at `key_path`, which is the names of the enclosing tables followed by the key. If the text
    /// has syntax errors, the part that the parser could recover is searched.
    pub fn find_string_ignoring_errors(&self, key_path: &[&str]) -> Option<String> {
        let top_level = DeValue::Table(self.parse_ignoring_errors());
        let mut value = &top_level;
        for key in key_path {
            value = value.get(key)?.get_ref();
        }
        value.as_str().map(str::to_owned)
    }

    /// Returns the strings in the list under a top-level key. If the text has syntax errors, the part that the parser
    /// could recover is searched.
    pub fn find_list_ignoring_errors(&self, key: &str) -> Vec<String> {
        let top_level = self.parse_ignoring_errors();
        let Some(elements) = top_level.get(key).and_then(|value| value.get_ref().as_array()) else {
            return Vec::new();
        };
        elements.iter().filter_map(|element| element.get_ref().as_str()).map(str::to_owned).collect()
    }

    fn parse_ignoring_errors(&self) -> DeTable<'_> {
        let (top_level, _syntax_errors) = DeTable::parse_recoverable(&self.text);
        top_level.into_inner()
    }

    pub fn text(&self) -> &str {
        &self.text
    }

    /// Returns the text of the line at `location`, which must be in this document.
    pub fn line_at(&self, location: &Location) -> &str {
        let line_start = self.line_starts[location.line_number - 1];
        self.text[line_start..].lines().next().unwrap_or_default()
    }

    /// Returns the location of the line that contains a byte offset.
    pub fn location_at(&self, offset: usize) -> Location {
        let line_number = self.line_starts.partition_point(|&line_start| line_start <= offset);
        Location { file: self.path.clone(), line_number }
    }
}

impl Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line_number)
    }
}

/// Reads a text file in any of the encodings that editors save: UTF-8 or UTF-16, with or without a byte-order mark.
/// The error gives the reason, but does not name the file.
pub fn read_text_file(path: &Path) -> Result<String, String> {
    let file = File::open(path).map_err(|error| error.to_string())?;
    let mut bytes = Vec::new();
    file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE_SIZE {
        return Err("it is over 64 MiB".into());
    }
    text::decode(&bytes).map_err(|error| error.to_string())
}

/// Finds the first setting such as `mode = 0660`, and returns the offset just after its leading zero.
///
/// A match counts only if the parser reports an error there, because the same characters may appear in a comment or
/// in a string.
fn find_missing_octal_prefix(text: &str) -> Option<usize> {
    // Most files have no match, and so need not be parsed here.
    let syntax_errors = LazyCell::new(|| {
        let (_, errors) = DeTable::parse_recoverable(text);
        errors
    });
    for (key_offset, key) in text.match_indices("mode") {
        let after_key = &text[key_offset + key.len()..];
        let Some(after_zero) = strip_assignment_and_leading_zero(after_key) else { continue };
        let offset = text.len() - after_zero.len();
        let first_two_digits = offset - 1..=offset;
        let mut error_spans = syntax_errors.iter().filter_map(|error| error.span());
        if error_spans.any(|span| first_two_digits.contains(&span.start)) {
            return Some(offset);
        }
    }
    None
}

/// Turns ` = 0660…` into `660…`. Returns None unless the value starts with a zero and another digit.
fn strip_assignment_and_leading_zero(after_key: &str) -> Option<&str> {
    // The key may be in quotes.
    let value = after_key.trim_start_matches(['"', '\'', ' ', '\t']).strip_prefix('=')?;
    let after_zero = value.trim_start_matches([' ', '\t']).strip_prefix('0')?;
    after_zero.starts_with(|next: char| next.is_ascii_digit()).then_some(after_zero)
}
