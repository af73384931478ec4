//! Reads the keys of a TOML table, so that every fault names its file, line and key, and no unknown key passes.
//!
//! There is no schema. A key is valid because the code looks it up, and each key that is left over afterwards is
//! reported as unknown. So a function that reads a table must look up every key that the table may have, even those
//! that it does not need this time. Faults are reported in the order of the lookups.

use std::fmt::Display;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::context::ReadContext;
use super::document::{Document, Location};
use super::{lookalikes, suggestions};

/// A parsed value, or a message that says what is wrong with the value and what to write instead.
///
/// The message is shown after the key's name, so it often starts with a verb: "must be a list".
pub type ParseResult<T> = Result<T, String>;

/// A TOML table that is being read. A table that is absent from the file behaves like an empty one.
pub struct Table<'a> {
    pub context: &'a ReadContext<'a>,
    pub document: &'a Document,
    /// The table's full name with a final dot, such as `server.tls.`. It is empty for the top level.
    prefix: String,
    /// The byte offset at which the table starts. For an absent table, it is that of the enclosing table.
    start_offset: usize,
    /// This is None if the table is absent, or if its key has a value of another type.
    entries: Option<&'a DeTable<'a>>,
    /// The keys that have been looked up so far, whether the table has them or not.
    valid_keys: Vec<&'static str>,
}

/// Calls `read` with the top-level table of `document`. Returns None if the document is not valid TOML.
pub fn read_document<T>(document: &Document, context: &ReadContext, read: impl FnOnce(&mut Table) -> T) -> Option<T> {
    let entries = document.parse(context)?;
    let top_level = Table {
        context,
        document,
        prefix: String::new(),
        start_offset: 0,
        entries: Some(&entries),
        valid_keys: Vec::new(),
    };
    Some(top_level.read_and_report_unknown_keys(read))
}

impl<'a> Table<'a> {
    /// Returns the parsed value of `key`, or None if the key is absent. If `parse` fails, this adds a fault and returns
    /// None.
    pub fn get<T>(&mut self, key: &'static str, parse: impl FnOnce(&DeValue) -> ParseResult<T>) -> Option<T> {
        let value = self.look_up_value(key)?;
        match parse(value.get_ref()) {
            Ok(parsed) => Some(parsed),
            Err(problem) => {
                self.add_fault_at(value.span().start, key, problem);
                None
            }
        }
    }

    /// Does the same as [`Self::get`], for a key on which a value such as `""` or `0` means "not set". `parse` returns
    /// None for that value.
    pub fn get_unless_blank<T>(
        &mut self,
        key: &'static str,
        parse: impl FnOnce(&DeValue) -> ParseResult<Option<T>>,
    ) -> Option<T> {
        self.get(key, parse).flatten()
    }

    /// Returns the valid elements of the list under `key`, and adds a fault for each of the others. Returns None if the
    /// key is absent or its value is not a list.
    pub fn get_list<T>(
        &mut self,
        key: &'static str,
        mut parse: impl FnMut(&DeValue) -> ParseResult<T>,
    ) -> Option<Vec<T>> {
        self.get_list_with_locations(key, |element, _| parse(element))
    }

    /// Does the same as [`Self::get_list`], and also passes each element's location to `parse`.
    pub fn get_list_with_locations<T>(
        &mut self,
        key: &'static str,
        mut parse: impl FnMut(&DeValue, Location) -> ParseResult<T>,
    ) -> Option<Vec<T>> {
        let value = self.look_up_value(key)?;
        let Some(elements) = value.get_ref().as_array() else {
            // The message repeats the value in brackets, unless the value's text is a table's header.
            let value_text = self.document.text().get(value.span());
            let example = value_text.filter(|text| !text.starts_with('[')).unwrap_or("…");
            self.add_fault(key, format!("must be a list; write {key} = [{example}]"));
            return None;
        };
        let mut valid_elements = Vec::new();
        for element in elements.iter() {
            let offset = element.span().start;
            match parse(element.get_ref(), self.document.location_at(offset)) {
                Ok(parsed) => valid_elements.push(parsed),
                Err(problem) => self.add_fault_at(offset, key, problem),
            }
        }
        Some(valid_elements)
    }

    /// Reads a table whose keys the operator chooses, such as header names. `parse` gets each entry's key and value.
    /// Returns the valid entries, and adds a fault for each of the others.
    pub fn get_map<T>(&mut self, key: &'static str, mut parse: impl FnMut(&str, &DeValue) -> ParseResult<T>) -> Vec<T> {
        let Some(value) = self.look_up_value(key) else { return Vec::new() };
        let Some(entries) = value.get_ref().as_table() else {
            self.add_fault(key, format!("must be a table; write {key} = {{ … = \"…\" }}"));
            return Vec::new();
        };
        let mut valid_entries = Vec::new();
        for (entry_key, entry_value) in entries.iter() {
            match parse(entry_key.get_ref(), entry_value.get_ref()) {
                Ok(parsed) => valid_entries.push(parsed),
                Err(problem) => {
                    let dotted_key = format!("{key}.{}", entry_key.get_ref().escape_debug());
                    self.add_fault_at(entry_key.span().start, &dotted_key, problem);
                }
            }
        }
        valid_entries
    }

    /// Calls `read` with the sub-table under `key`. It is called for an absent table too, and then gives the defaults.
    pub fn read_table<T>(&mut self, key: &'static str, read: impl FnOnce(&mut Table) -> T) -> T {
        self.valid_keys.push(key);
        let value = self.entry(key);
        if value.is_some_and(|value| !value.get_ref().is_table()) {
            self.add_fault(key, format!("must be a table; write [{}{key}]", self.prefix));
        }
        self.sub_table(key, value).read_and_report_unknown_keys(read)
    }

    /// Calls `read` with each `[[key]]` block, and returns the results.
    pub fn read_table_array<T>(&mut self, key: &'static str, mut read: impl FnMut(&mut Table) -> T) -> Vec<T> {
        self.valid_keys.push(key);
        let mut results = Vec::new();
        let Some(value) = self.entry(key) else { return results };
        if let Some(elements) = value.get_ref().as_array()
            && elements.iter().all(|element| element.get_ref().is_table())
        {
            for element in elements.iter() {
                results.push(self.sub_table(key, Some(element)).read_and_report_unknown_keys(&mut read));
            }
            return results;
        }
        self.add_fault(key, format!("must be a list of tables; write [[{}{key}]], with double brackets", self.prefix));
        // A block with single brackets is read all the same, so that the faults inside it are found too.
        if value.get_ref().is_table() {
            results.push(self.sub_table(key, Some(value)).read_and_report_unknown_keys(read));
        }
        results
    }

    /// Adds a fault if `key` is absent. The message suggests `example` as its value. This does not count as a lookup.
    pub fn require(&self, key: &str, example: &str) {
        if !self.has(key) {
            self.add_fault(key, format!("missing; add {key} = {example}"));
        }
    }

    pub fn has(&self, key: &str) -> bool {
        self.entry(key).is_some()
    }

    pub fn is_empty_list(&self, key: &str) -> bool {
        let list = self.entry(key).and_then(|value| value.get_ref().as_array());
        list.is_some_and(|list| list.is_empty())
    }

    pub fn is_empty_string(&self, key: &str) -> bool {
        self.entry(key).is_some_and(|value| value.get_ref().as_str() == Some(""))
    }

    /// Returns the location of `key`, or that of the table if the key is absent.
    pub fn location_of(&self, key: &str) -> Location {
        self.document.location_at(self.offset_of(key))
    }

    /// Adds a fault about `key`. The message starts with the key's location and full name.
    pub fn add_fault(&self, key: &str, problem: impl Display) {
        self.add_fault_at(self.offset_of(key), key, problem);
    }

    fn add_fault_at(&self, offset: usize, key: &str, problem: impl Display) {
        let location = self.document.location_at(offset);
        let mut fault = format!("{location}: {}{key}: {problem}", self.prefix);
        // An invisible character on the line may be the real cause.
        if let Some(description) = lookalikes::describe_invisible(self.document.line_at(&location)) {
            fault += &format!(" ({description})");
        }
        self.context.add_fault(fault);
    }

    fn offset_of(&self, key: &str) -> usize {
        match self.entries.and_then(|entries| entries.get_key_value(key)) {
            Some((written_key, _)) => written_key.span().start,
            None => self.start_offset,
        }
    }

    /// Returns the value of `key`, without marking the key as valid.
    fn entry(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.entries?.get(key)
    }

    /// Marks `key` as valid, and returns its value.
    fn look_up_value(&mut self, key: &'static str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.valid_keys.push(key);
        self.context.record_key_if_listing(&self.prefix, key);
        let value = self.entry(key)?;
        self.warn_of_invisible_characters(key, value);
        Some(value)
    }

    /// Warns of each string in `value` that has an invisible character. Inside quotes such a character is valid TOML,
    /// and it makes a path or a header that looks right but is not.
    fn warn_of_invisible_characters(&self, key: &str, value: &Spanned<DeValue>) {
        match value.get_ref() {
            DeValue::String(text) if !text.is_ascii() && lookalikes::describe_invisible(text).is_some() => {
                // The description gives a column, so it has to be made from the whole line.
                let location = self.document.location_at(value.span().start);
                if let Some(description) = lookalikes::describe_invisible(self.document.line_at(&location)) {
                    self.context.add_warning(format!("{location}: {}{key}: {description}", self.prefix));
                }
            }
            DeValue::Array(elements) => {
                for element in elements.iter() {
                    self.warn_of_invisible_characters(key, element);
                }
            }
            DeValue::Table(entries) => {
                for entry in entries.values() {
                    self.warn_of_invisible_characters(key, entry);
                }
            }
            _ => {}
        }
    }

    fn sub_table(&self, key: &str, value: Option<&'a Spanned<DeValue<'a>>>) -> Self {
        Self {
            context: self.context,
            document: self.document,
            prefix: format!("{}{key}.", self.prefix),
            start_offset: value.map_or(self.start_offset, |value| value.span().start),
            entries: value.and_then(|value| value.get_ref().as_table()),
            valid_keys: Vec::new(),
        }
    }

    /// Calls `read`, and then adds a fault for each key that `read` did not look up.
    fn read_and_report_unknown_keys<T>(mut self, read: impl FnOnce(&mut Table) -> T) -> T {
        let result = read(&mut self);
        let Some(entries) = self.entries else { return result };
        for written_key in entries.keys() {
            let key: &str = written_key.get_ref();
            if !self.valid_keys.contains(&key) {
                let printable_key = key.escape_debug().to_string();
                let advice = self.advice_for_unknown_key(&printable_key);
                self.add_fault_at(written_key.span().start, &printable_key, format!("unknown key; {advice}"));
            }
        }
        result
    }

    fn advice_for_unknown_key(&self, unknown_key: &str) -> String {
        let all_keys = self.context.known_keys();
        // At the top level, `server` is unknown only in an included file.
        if unknown_key == "server" && self.prefix.is_empty() {
            return "[server] belongs in the main file".into();
        }
        suggestions::advice_for_unknown_key(unknown_key, &self.valid_keys, &all_keys)
    }
}
