//! The table that a client fills through its encoder stream (RFC 9204 §3.2, §4.3).

use std::collections::VecDeque;

use h3::error::Code;

use super::field::Line;
use super::primitives::{ReadError, read_integer, read_literal};
use super::static_table;

/// The size that HTTP/2 starts with. A browser's usual headers take a quarter of it.
pub const MAX_CAPACITY: usize = 4096;
/// The longest Huffman code has 30 bits, so a longer literal cannot fit in the table.
const MAX_LITERAL: usize = 4 * MAX_CAPACITY;

#[derive(Default)]
pub struct DynamicTable {
    /// The oldest first.
    entries: VecDeque<Line>,
    size: usize,
    capacity: usize,
    insert_count: u64,
    /// The start of an instruction whose end has not come. It has at most two literals.
    unfinished: Vec<u8>,
}

impl DynamicTable {
    /// Takes the next bytes of the encoder stream, which may be split anywhere.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Code> {
        let mut buffer = std::mem::take(&mut self.unfinished);
        let mut input = bytes;
        if !buffer.is_empty() {
            buffer.extend_from_slice(bytes);
            input = &buffer;
        }
        let mut is_advanced = false;
        loop {
            let mut rest = input;
            match self.execute(&mut rest) {
                Ok(()) => input = rest,
                Err(ReadError::Incomplete) => break,
                Err(ReadError::Invalid) => return Err(Code::QPACK_ENCODER_STREAM_ERROR),
            }
            is_advanced = true;
        }
        // A long instruction that trickles in is not copied again for each piece.
        self.unfinished = if is_advanced || buffer.is_empty() { input.to_vec() } else { buffer };
        Ok(())
    }

    pub fn insert_count(&self) -> u64 {
        self.insert_count
    }

    /// By its absolute index. None if it has been evicted, or not been inserted yet.
    pub(super) fn get(&self, index: u64) -> Option<&Line> {
        let evicted = self.insert_count - self.entries.len() as u64;
        self.entries.get(usize::try_from(index.checked_sub(evicted)?).ok()?)
    }

    /// Carries out one instruction. It changes nothing if that is incomplete.
    fn execute(&mut self, input: &mut &[u8]) -> Result<(), ReadError> {
        const IS_STATIC: u8 = 0b0100_0000;
        let first = *input.first().ok_or(ReadError::Incomplete)?;
        let line = match first.leading_zeros() {
            // Insert with Name Reference.
            0 => {
                let index = read_integer(input, 6)?;
                let named = if first & IS_STATIC != 0 { static_table::get(index) } else { self.get_relative(index) };
                named.ok_or(ReadError::Invalid)?.with_value(read_literal(input, 7, MAX_LITERAL)?.decode()?)
            }
            // Insert with Literal Name.
            1 => {
                let name = read_literal(input, 5, MAX_LITERAL)?;
                let value = read_literal(input, 7, MAX_LITERAL)?;
                Line::new(&name.decode()?, value.decode()?)
            }
            // Set Dynamic Table Capacity.
            2 => return self.set_capacity(read_integer(input, 5)?),
            // Duplicate.
            _ => self.get_relative(read_integer(input, 5)?).ok_or(ReadError::Invalid)?.clone(),
        };
        self.insert(line)
    }

    /// 0 is the newest entry.
    fn get_relative(&self, index: u64) -> Option<&Line> {
        self.get(self.insert_count.checked_sub(index + 1)?)
    }

    fn set_capacity(&mut self, capacity: u64) -> Result<(), ReadError> {
        if capacity > MAX_CAPACITY as u64 {
            return Err(ReadError::Invalid);
        }
        self.capacity = capacity as usize;
        self.evict_down_to(self.capacity);
        Ok(())
    }

    fn insert(&mut self, line: Line) -> Result<(), ReadError> {
        self.evict_down_to(self.capacity.checked_sub(line.size).ok_or(ReadError::Invalid)?);
        self.size += line.size;
        self.insert_count += 1;
        self.entries.push_back(line);
        Ok(())
    }

    fn evict_down_to(&mut self, size: usize) {
        while self.size > size
            && let Some(oldest) = self.entries.pop_front()
        {
            self.size -= oldest.size;
        }
    }
}
