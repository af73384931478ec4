//! QPACK's dynamic table, which the client fills with instructions on its encoder stream (RFC 9204 §3.2, §4.3).

use std::collections::VecDeque;

use h3::error::Code;

use super::field::FieldLine;
use super::primitives::{ReadError, has_flag_above_prefix, read_integer, read_literal};
use super::{prefix_bits, static_table};

/// The largest capacity, in bytes, that a client may give the table. HTTP/2's table starts with the same size. A
/// browser's usual headers take a quarter of it.
pub const MAX_TABLE_CAPACITY: usize = 4096;
/// The limit on a name or a value as it is sent. The longest Huffman code has 30 bits, which is under four bytes, so a
/// longer literal cannot fit in the table after decoding.
const MAX_LITERAL_LENGTH: usize = 4 * MAX_TABLE_CAPACITY;

#[derive(Default)]
pub struct DynamicTable {
    /// The oldest entry is at the front.
    entries: VecDeque<FieldLine>,
    /// The sum of the sizes of the entries.
    size: usize,
    /// The limit on `size` that the client has set.
    capacity: usize,
    /// How many entries have ever been inserted, including the evicted ones.
    insert_count: u64,
    /// The start of an instruction whose end has not arrived. Its length is bounded, because an instruction has at most
    /// two literals.
    partial_instruction: Vec<u8>,
}

impl DynamicTable {
    /// Executes the instructions in the next bytes of the encoder stream, which may be split anywhere. An error is the
    /// code to close the connection with.
    pub fn feed(&mut self, bytes: &[u8]) -> Result<(), Code> {
        let mut buffer = std::mem::take(&mut self.partial_instruction);
        let mut input = bytes;
        if !buffer.is_empty() {
            buffer.extend_from_slice(bytes);
            input = &buffer;
        }
        let mut has_executed_any = false;
        loop {
            // `input` advances only past complete instructions.
            let mut rest = input;
            match self.execute_instruction(&mut rest) {
                Ok(()) => input = rest,
                Err(ReadError::Incomplete) => break,
                Err(ReadError::Invalid) => return Err(Code::QPACK_ENCODER_STREAM_ERROR),
            }
            has_executed_any = true;
        }
        // If the buffer holds exactly the partial instruction, it is reused. So a long instruction that arrives a few
        // bytes at a time is not copied again on each call.
        let can_reuse_buffer = !has_executed_any && !buffer.is_empty();
        self.partial_instruction = if can_reuse_buffer { buffer } else { input.to_vec() };
        Ok(())
    }

    pub fn insert_count(&self) -> u64 {
        self.insert_count
    }

    /// The first entry that was ever inserted has the absolute index 0 (§3.2.4). Returns None if the entry has been
    /// evicted, or has not been inserted yet.
    pub(super) fn get(&self, absolute_index: u64) -> Option<&FieldLine> {
        let evicted_count = self.insert_count - self.entries.len() as u64;
        let position = absolute_index.checked_sub(evicted_count)?;
        self.entries.get(usize::try_from(position).ok()?)
    }

    /// Reads one instruction from the front of `input`, and executes it. An incomplete one leaves the table unchanged.
    fn execute_instruction(&mut self, input: &mut &[u8]) -> Result<(), ReadError> {
        let first_byte = *input.first().ok_or(ReadError::Incomplete)?;
        // The number of zeros before the first 1 bit gives the kind of instruction.
        match first_byte.leading_zeros() {
            // Insert with Name Reference (§4.3.2).
            0 => {
                let is_static = has_flag_above_prefix(input, prefix_bits::INSERT_WITH_NAME_REFERENCE);
                let index = read_integer(input, prefix_bits::INSERT_WITH_NAME_REFERENCE)?;
                let entry = if is_static { static_table::get(index) } else { self.get_relative(index) };
                let entry = entry.ok_or(ReadError::Invalid)?;
                let value = read_literal(input, prefix_bits::VALUE_LENGTH, MAX_LITERAL_LENGTH)?;
                let new_entry = entry.with_value(value.decode()?);
                self.insert(new_entry)
            }
            // Insert with Literal Name (§4.3.3).
            1 => {
                // The name is decoded only when the value has arrived too, so that this work is not repeated.
                let name = read_literal(input, prefix_bits::INSERT_WITH_LITERAL_NAME, MAX_LITERAL_LENGTH)?;
                let value = read_literal(input, prefix_bits::VALUE_LENGTH, MAX_LITERAL_LENGTH)?;
                let new_entry = FieldLine::new(&name.decode()?, value.decode()?);
                self.insert(new_entry)
            }
            // Set Dynamic Table Capacity (§4.3.1).
            2 => {
                let capacity = read_integer(input, prefix_bits::SET_CAPACITY)?;
                self.set_capacity(capacity)
            }
            // Duplicate (§4.3.4).
            _ => {
                let index = read_integer(input, prefix_bits::DUPLICATE)?;
                let new_entry = self.get_relative(index).ok_or(ReadError::Invalid)?.clone();
                self.insert(new_entry)
            }
        }
    }

    /// The newest entry has the relative index 0 (§3.2.5).
    fn get_relative(&self, relative_index: u64) -> Option<&FieldLine> {
        let absolute_index = self.insert_count.checked_sub(relative_index + 1)?;
        self.get(absolute_index)
    }

    fn set_capacity(&mut self, capacity: u64) -> Result<(), ReadError> {
        if capacity > MAX_TABLE_CAPACITY as u64 {
            return Err(ReadError::Invalid);
        }
        self.capacity = capacity as usize;
        self.evict_down_to(self.capacity);
        Ok(())
    }

    /// Evicts the oldest entries until the new entry fits. An entry that is larger than the capacity is an error.
    fn insert(&mut self, entry: FieldLine) -> Result<(), ReadError> {
        if entry.size > self.capacity {
            return Err(ReadError::Invalid);
        }
        self.evict_down_to(self.capacity - entry.size);
        self.size += entry.size;
        self.insert_count += 1;
        self.entries.push_back(entry);
        Ok(())
    }

    fn evict_down_to(&mut self, max_size: usize) {
        while self.size > max_size {
            let Some(oldest) = self.entries.pop_front() else { return };
            self.size -= oldest.size;
        }
    }
}
