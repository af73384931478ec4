//! Reading keys from a TOML file, so that every fault gets its file, line and key, and no unknown key passes.

use std::cell::RefCell;
use std::fmt::{self, Display};
use std::io::Read;
use std::path::{Path, PathBuf};

use taberna_ipc::text;
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::faults::Faults;

const MAX_FILE: u64 = 64 * 1024 * 1024;

/// Characters, what they are, and what to do.
type Lookalikes = &'static [(&'static str, &'static str, &'static str)];
const INVISIBLE: Lookalikes = &[
    ("\u{a0}\u{2007}\u{202f}", "a non-breaking space", "type an ordinary space there"),
    ("\u{2002}\u{2003}\u{2009}\u{200a}\u{3000}", "a typographic space", "type an ordinary space there"),
    ("\u{ad}\u{200b}\u{200e}\u{200f}\u{2060}\u{feff}", "an invisible character", "delete it"),
];
const QUOTES: Lookalikes = &[("“”„‘’", "a typographic quote", "type \" there")];

pub struct Document {
    /// As the operator wrote it.
    pub path: PathBuf,
    text: String,
    line_starts: Vec<usize>,
}

/// What all the files of one configuration share.
pub struct Reading<'a> {
    pub base: &'a Path,
    faults: RefCell<Faults>,
    warnings: RefCell<Vec<String>>,
    keys: Option<RefCell<Vec<String>>>,
    /// The dotted name of every key, for saying where a misplaced one belongs.
    known_keys: fn() -> Vec<String>,
}

/// A table, which may be absent. Keys that nobody asks for are faults.
pub struct Table<'a> {
    pub reading: &'a Reading<'a>,
    pub document: &'a Document,
    /// The dotted name with its final dot; empty at the top.
    prefix: String,
    start: usize,
    entries: Option<&'a DeTable<'a>>,
    asked: Vec<&'static str>,
}

#[derive(Clone, Debug)]
pub struct Place {
    file: PathBuf,
    line: usize,
}

/// A value, or what is wrong with it and what to write instead.
pub type Parsed<T> = Result<T, String>;

/// Reads a text file in any of the encodings that editors save.
pub fn read_text(path: &Path) -> Result<String, String> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map_err(|error| error.to_string())?;
    file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(|error| error.to_string())?;
    if bytes.len() as u64 > MAX_FILE {
        return Err("it is over 64 MiB".into());
    }
    text::decode(&bytes).map_err(|error| error.to_string())
}

impl Document {
    pub fn open(path: &Path, base: &Path) -> Result<Self, String> {
        match read_text(&base.join(path)) {
            Ok(text) => Ok(Self::new(path, text)),
            Err(reason) => Err(format!("cannot read the configuration {path:?}: {reason}")),
        }
    }

    pub fn new(path: &Path, mut text: String) -> Self {
        if let Some(at) = octal_mode(&text) {
            text.insert(at, 'o');
        }
        let line_starts = [0].into_iter().chain(text.match_indices('\n').map(|(at, _)| at + 1)).collect();
        Self { path: path.to_owned(), text, line_starts }
    }

    /// None if the text is not TOML.
    pub fn read<T>(&self, reading: &Reading, read: impl FnOnce(&mut Table) -> T) -> Option<T> {
        let (entries, errors) = DeTable::parse_recoverable(&self.text);
        let mut lines_blamed = Vec::new();
        for error in &errors {
            let place = self.place(error.span().map_or(0, |span| span.start));
            if !lines_blamed.contains(&place.line) {
                lines_blamed.push(place.line);
                let line = self.line(&place);
                let cause = lookalike(line, &[INVISIBLE, QUOTES]).unwrap_or_else(|| error.message().trim().to_owned());
                let line: String =
                    line.trim().chars().take(120).map(|c| if c.is_control() { ' ' } else { c }).collect();
                reading.fault(format!("{place}: not valid TOML: {cause}, in `{line}`"));
            }
        }
        let entries = Some(entries.get_ref());
        let top = Table { reading, document: self, prefix: String::new(), start: 0, entries, asked: Vec::new() };
        errors.is_empty().then(|| top.run(read))
    }

    /// The string under these keys, in whatever can be made of the text.
    pub fn salvage(&self, keys: &[&str]) -> Option<String> {
        let top = DeValue::Table(DeTable::parse_recoverable(&self.text).0.into_inner());
        keys.iter().try_fold(&top, |value, key| value.get(key).map(Spanned::get_ref))?.as_str().map(str::to_owned)
    }

    /// The strings in the list under this key.
    pub fn salvage_list(&self, key: &str) -> Vec<String> {
        let top = DeTable::parse_recoverable(&self.text).0.into_inner();
        let items = top.get(key).and_then(|list| list.get_ref().as_array()).into_iter().flatten();
        items.filter_map(|item| item.get_ref().as_str().map(str::to_owned)).collect()
    }

    fn line(&self, place: &Place) -> &str {
        self.text[self.line_starts[place.line - 1]..].lines().next().unwrap_or_default()
    }

    fn place(&self, offset: usize) -> Place {
        Place { file: self.path.clone(), line: self.line_starts.partition_point(|&start| start <= offset) }
    }
}

/// Names the first character ahead of any comment that is one of these, which web pages and word processors put in.
fn lookalike(line: &str, kinds: &[Lookalikes]) -> Option<String> {
    line.chars().take_while(|&c| c != '#').zip(1..).find_map(|(character, column)| {
        let (_, name, cure) = kinds.iter().copied().flatten().find(|known| known.0.contains(character))?;
        Some(format!("column {column} is {name} (U+{:04X}); {cure}", u32::from(character)))
    })
}

/// `mode = 0660` is not TOML, but it is what operators type. Returns where an `o` would mend it.
fn octal_mode(text: &str) -> Option<usize> {
    let mut candidates = text.match_indices("mode").filter_map(|(at, key)| {
        let value = text[at + key.len()..].trim_start_matches(['"', '\'', ' ', '\t']).strip_prefix('=')?;
        let digits = value.trim_start_matches([' ', '\t']).strip_prefix('0')?;
        digits.starts_with(|next: char| next.is_ascii_digit()).then_some(text.len() - digits.len())
    });
    // Only where the parser objects: the same words may stand in a comment or a string.
    let errors = std::cell::LazyCell::new(|| DeTable::parse_recoverable(text).1);
    candidates
        .find(|&at| errors.iter().filter_map(|error| error.span()).any(|span| (at - 1..=at).contains(&span.start)))
}

impl<'a> Reading<'a> {
    pub fn new(base: &'a Path, known_keys: fn() -> Vec<String>) -> Self {
        Self { base, faults: RefCell::default(), warnings: RefCell::default(), keys: None, known_keys }
    }

    pub fn recording_keys() -> Self {
        Self { keys: Some(RefCell::default()), ..Self::new(Path::new("/"), Vec::new) }
    }

    pub fn fault(&self, fault: String) {
        self.faults.borrow_mut().push(fault);
    }

    pub fn warn(&self, warning: String) {
        self.warnings.borrow_mut().push(warning);
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.warnings.take()
    }

    pub fn into_faults(self) -> Faults {
        self.faults.into_inner()
    }

    pub fn into_keys(self) -> Vec<String> {
        self.keys.map(RefCell::into_inner).unwrap_or_default()
    }
}

impl<'a> Table<'a> {
    /// None if the key is absent or faulty.
    pub fn get<T>(&mut self, key: &'static str, parse: impl FnOnce(&DeValue) -> Parsed<T>) -> Option<T> {
        let value = self.value(key)?;
        parse(value.get_ref()).map_err(|problem| self.fault_at(value.span().start, key, problem)).ok()
    }

    /// For a key that has a value meaning "the default".
    pub fn optional<T>(&mut self, key: &'static str, parse: impl FnOnce(&DeValue) -> Parsed<Option<T>>) -> Option<T> {
        self.get(key, parse).flatten()
    }

    /// Reports a key that is absent. `example` is a value to suggest.
    pub fn require(&self, key: &str, example: &str) {
        if !self.has(key) {
            self.fault(key, format!("missing; add {key} = {example}"));
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.entries.is_some_and(|entries| entries.contains_key(key))
    }

    pub fn is_empty_list(&self, key: &str) -> bool {
        self.entries.and_then(|entries| entries.get(key)?.get_ref().as_array()).is_some_and(|list| list.is_empty())
    }

    /// The elements that are sound. None if the key is absent or no list.
    pub fn list<T>(
        &mut self,
        key: &'static str,
        mut parse: impl FnMut(&DeValue, Place) -> Parsed<T>,
    ) -> Option<Vec<T>> {
        let value = self.value(key)?;
        let Some(elements) = value.get_ref().as_array() else {
            let written = self.document.text.get(value.span()).filter(|text| !text.starts_with('[')).unwrap_or("…");
            self.fault(key, format!("must be a list; write {key} = [{written}]"));
            return None;
        };
        let parse = |element: &Spanned<DeValue>| {
            let at = element.span().start;
            parse(element.get_ref(), self.document.place(at)).map_err(|problem| self.fault_at(at, key, problem)).ok()
        };
        Some(elements.iter().filter_map(parse).collect())
    }

    /// The sound entries of a table whose keys are the operator's own.
    pub fn map<T>(&mut self, key: &'static str, mut parse: impl FnMut(&str, &DeValue) -> Parsed<T>) -> Vec<T> {
        let Some(value) = self.value(key) else { return Vec::new() };
        let Some(entries) = value.get_ref().as_table() else {
            self.fault(key, format!("must be a table; write {key} = {{ … = \"…\" }}"));
            return Vec::new();
        };
        let parsed = entries.iter().filter_map(|(name, value)| {
            let fault = |problem| {
                self.fault_at(name.span().start, &format!("{key}.{}", name.get_ref().escape_debug()), problem)
            };
            parse(name.get_ref(), value.get_ref()).map_err(fault).ok()
        });
        parsed.collect()
    }

    /// Runs `read` whether the table is there or not.
    pub fn table<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Table) -> T) -> T {
        self.asked.push(key);
        let value = self.entries.and_then(|entries| entries.get(key));
        if value.is_some_and(|value| !value.get_ref().is_table()) {
            self.fault(key, format!("must be a table; write [{}{key}]", self.prefix));
        }
        self.child(key, value).run(read)
    }

    pub fn tables<T>(&mut self, key: &'static str, mut read: impl FnMut(&mut Table) -> T) -> Vec<T> {
        self.asked.push(key);
        let Some(value) = self.entries.and_then(|entries| entries.get(key)) else { return Vec::new() };
        match value.get_ref().as_array().filter(|elements| elements.iter().all(|element| element.get_ref().is_table()))
        {
            Some(elements) => elements.iter().map(|element| self.child(key, Some(element)).run(&mut read)).collect(),
            None => {
                self.fault(
                    key,
                    format!("must be a list of tables; write [[{}{key}]], with double brackets", self.prefix),
                );
                value.get_ref().is_table().then(|| self.child(key, Some(value)).run(read)).into_iter().collect()
            }
        }
    }

    /// Where the key stands, or else the table.
    pub fn place(&self, key: &str) -> Place {
        self.document.place(self.offset(key))
    }

    pub fn fault(&self, key: &str, problem: impl Display) {
        self.fault_at(self.offset(key), key, problem);
    }

    fn offset(&self, key: &str) -> usize {
        self.entries.and_then(|entries| entries.get_key_value(key)).map_or(self.start, |(key, _)| key.span().start)
    }

    fn fault_at(&self, offset: usize, key: &str, problem: impl Display) {
        let place = self.document.place(offset);
        let note = lookalike(self.document.line(&place), &[INVISIBLE]).map(|note| format!(" ({note})"));
        self.reading.fault(format!("{place}: {}{key}: {problem}{}", self.prefix, note.unwrap_or_default()));
    }

    fn value(&mut self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.asked.push(key);
        if let Some(keys) = &self.reading.keys {
            keys.borrow_mut().push(format!("{}{key}", self.prefix));
        }
        let value = self.entries?.get(key)?;
        self.warn_of_invisible(key, value);
        Some(value)
    }

    /// Inside quotes they are valid TOML, and make a path or a header that looks right and is not.
    fn warn_of_invisible(&self, key: &str, value: &Spanned<DeValue>) {
        match value.get_ref() {
            DeValue::String(text) if !text.is_ascii() && lookalike(text, &[INVISIBLE]).is_some() => {
                let place = self.document.place(value.span().start);
                if let Some(note) = lookalike(self.document.line(&place), &[INVISIBLE]) {
                    self.reading.warn(format!("{place}: {}{key}: {note}", self.prefix));
                }
            }
            DeValue::Array(elements) => elements.iter().for_each(|element| self.warn_of_invisible(key, element)),
            DeValue::Table(entries) => entries.values().for_each(|entry| self.warn_of_invisible(key, entry)),
            _ => {}
        }
    }

    fn child(&self, key: &str, value: Option<&'a Spanned<DeValue<'a>>>) -> Self {
        Self {
            reading: self.reading,
            document: self.document,
            prefix: format!("{}{key}.", self.prefix),
            start: value.map_or(self.start, |value| value.span().start),
            entries: value.and_then(|value| value.get_ref().as_table()),
            asked: Vec::new(),
        }
    }

    fn run<T>(mut self, read: impl FnOnce(&mut Table) -> T) -> T {
        let value = read(&mut self);
        for key in
            self.entries.into_iter().flat_map(DeTable::keys).filter(|key| !self.asked.contains(&&**key.get_ref()))
        {
            let name = key.get_ref().escape_debug().to_string();
            self.fault_at(key.span().start, &name, format!("unknown key; {}", self.advice(&name)));
        }
        value
    }

    fn advice(&self, unknown: &str) -> String {
        let belongs_in = |known: String| {
            let (table, key) = known.rsplit_once('.').unwrap_or(("", &known));
            (key == unknown).then(|| match table {
                "" => "the top of the main file, before any table".to_owned(),
                "vhost" | "tenant" | "vhost.headers" => format!("[[{table}]]"),
                _ => format!("[{table}]"),
            })
        };
        let homes: Vec<String> = (self.reading.known_keys)().into_iter().filter_map(belongs_in).collect();
        match nearest(unknown, &self.asked) {
            _ if unknown == "server" && self.prefix.is_empty() => "[server] belongs in the main file".into(),
            _ if !homes.is_empty() => format!("it belongs in {}", homes.join(" or ")),
            Some(known) => format!("did you mean {known}?"),
            None => format!("remove it, or use one of: {}", self.asked.join(", ")),
        }
    }
}

/// The candidate that `word` may be a slip for.
pub fn nearest<'a>(word: &str, candidates: &[&'a str]) -> Option<&'a str> {
    let word = word.to_lowercase().replace('-', "_");
    let likeness = |candidate: &str| match word.len() > 2 && candidate.contains(&word) {
        true => 0.85_f64.max(strsim::jaro_winkler(&word, candidate)),
        false => strsim::jaro_winkler(&word, candidate),
    };
    candidates
        .iter()
        .copied()
        .filter(|candidate| likeness(candidate) > 0.8)
        .max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

impl Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}
