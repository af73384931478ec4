//! Decodes a QPACK field section, which is the payload of a HEADERS frame (RFC 9204 §4.5).
//!
//! An entry of the dynamic table has an *absolute index*, which counts the inserts before it. A section names an entry
//! by its distance from the section's *base*, an absolute index that the section's prefix gives (RFC 9204 §3.2.4 to
//! §3.2.6).

use std::borrow::Cow;

use bytes::Bytes;

use super::dynamic_table::{DynamicTable, MAX_TABLE_CAPACITY};
use super::field::{FIELD_OVERHEAD_BYTES, FieldLine};
use super::primitives::{ReadError, has_flag_above_prefix, read_integer, read_literal};
use super::{prefix_bits, static_table};

/// The most entries that the dynamic table can hold.
const MAX_ENTRIES: u64 = (MAX_TABLE_CAPACITY / FIELD_OVERHEAD_BYTES) as u64;

/// The section's encoding is invalid. The caller must close the connection with `QPACK_DECOMPRESSION_FAILED`.
#[derive(Debug, PartialEq)]
pub struct DecompressionFailed;

/// Reads the lines of one field section.
pub struct SectionReader<'a> {
    /// The lines can be read only when the dynamic table has had this many inserts.
    pub required_insert_count: u64,
    base: u64,
    /// The encoded lines that have not been read yet.
    input: &'a [u8],
}

impl<'a> SectionReader<'a> {
    /// Reads the section's prefix (RFC 9204 §4.5.1). `table` must be in the state that it has when the section arrives,
    /// because the prefix is decoded relative to the table's insert count.
    pub fn new(mut input: &'a [u8], table: &DynamicTable) -> Result<Self, DecompressionFailed> {
        let encoded_insert_count = read_integer(&mut input, prefix_bits::REQUIRED_INSERT_COUNT)?;
        let required_insert_count = decode_required_insert_count(encoded_insert_count, table.insert_count())?;
        let is_delta_negative = has_flag_above_prefix(input, prefix_bits::DELTA_BASE);
        let delta_base = read_integer(&mut input, prefix_bits::DELTA_BASE)?;
        let base = if is_delta_negative {
            required_insert_count.checked_sub(delta_base + 1).ok_or(DecompressionFailed)?
        } else {
            required_insert_count + delta_base
        };
        Ok(Self { required_insert_count, base, input })
    }

    /// Returns the next line, or None at the end of the section. A line that is a table entry is borrowed.
    pub fn next_line<'t>(
        &mut self,
        table: &'t DynamicTable,
    ) -> Result<Option<Cow<'t, FieldLine>>, DecompressionFailed> {
        let Some(&first_byte) = self.input.first() else { return Ok(None) };
        // The number of zeros before the first 1 bit gives the kind of line.
        let line = match first_byte.leading_zeros() {
            // Indexed Field Line (§4.5.2).
            0 => Cow::Borrowed(self.read_reference(table, prefix_bits::INDEXED_LINE)?),
            // Literal Field Line with Name Reference (§4.5.4).
            1 => {
                let entry = self.read_reference(table, prefix_bits::LINE_WITH_NAME_REFERENCE)?;
                let value = self.read_string(prefix_bits::VALUE_LENGTH)?;
                Cow::Owned(entry.with_value(value))
            }
            // Literal Field Line with Literal Name (§4.5.6).
            2 => {
                let name = self.read_string(prefix_bits::LINE_WITH_LITERAL_NAME)?;
                let value = self.read_string(prefix_bits::VALUE_LENGTH)?;
                Cow::Owned(FieldLine::new(&name, value))
            }
            // Indexed Field Line with Post-Base Index (§4.5.3).
            3 => Cow::Borrowed(self.read_post_base_reference(table, prefix_bits::INDEXED_LINE_WITH_POST_BASE_INDEX)?),
            // Literal Field Line with Post-Base Name Reference (§4.5.5).
            _ => {
                let entry = self.read_post_base_reference(table, prefix_bits::LINE_WITH_POST_BASE_NAME_REFERENCE)?;
                let value = self.read_string(prefix_bits::VALUE_LENGTH)?;
                Cow::Owned(entry.with_value(value))
            }
        };
        Ok(Some(line))
    }

    /// Reads an index, and returns its entry. The entry is in the static table, or in the dynamic table below the base.
    fn read_reference<'t>(
        &mut self,
        table: &'t DynamicTable,
        prefix_bits: u32,
    ) -> Result<&'t FieldLine, DecompressionFailed> {
        let is_static = has_flag_above_prefix(self.input, prefix_bits);
        let index = read_integer(&mut self.input, prefix_bits)?;
        if is_static {
            return static_table::get(index).ok_or(DecompressionFailed);
        }
        let absolute_index = self.base.checked_sub(index + 1).ok_or(DecompressionFailed)?;
        self.dynamic_entry(table, absolute_index)
    }

    /// Reads an index, and returns its entry. The entry is in the dynamic table, at or above the base.
    fn read_post_base_reference<'t>(
        &mut self,
        table: &'t DynamicTable,
        prefix_bits: u32,
    ) -> Result<&'t FieldLine, DecompressionFailed> {
        let index = read_integer(&mut self.input, prefix_bits)?;
        self.dynamic_entry(table, self.base + index)
    }

    fn dynamic_entry<'t>(
        &self,
        table: &'t DynamicTable,
        absolute_index: u64,
    ) -> Result<&'t FieldLine, DecompressionFailed> {
        // A section must not use a newer entry than its prefix has declared (RFC 9204 §2.2.3).
        if absolute_index >= self.required_insert_count {
            return Err(DecompressionFailed);
        }
        table.get(absolute_index).ok_or(DecompressionFailed)
    }

    fn read_string(&mut self, prefix_bits: u32) -> Result<Bytes, DecompressionFailed> {
        // The string needs no limit of its own, because it must fit in the section.
        let literal = read_literal(&mut self.input, prefix_bits, usize::MAX)?;
        Ok(literal.decode()?)
    }
}

/// Decodes the Required Insert Count of a section (RFC 9204 §4.5.1.1).
///
/// A count other than 0 is sent as `count % (2 * MAX_ENTRIES) + 1`. The true count is within [`MAX_ENTRIES`] of the
/// table's own insert count, and only one number in that range has the right remainder.
fn decode_required_insert_count(encoded: u64, table_insert_count: u64) -> Result<u64, DecompressionFailed> {
    const MODULUS: u64 = 2 * MAX_ENTRIES;
    let remainder = match encoded {
        0 => return Ok(0),
        1..=MODULUS => encoded - 1,
        _ => return Err(DecompressionFailed),
    };
    let max_count = table_insert_count + MAX_ENTRIES;
    let distance_below_max = (max_count + MODULUS - remainder) % MODULUS;
    // The count cannot be negative, and a count of 0 would have been sent as 0.
    if distance_below_max >= max_count {
        return Err(DecompressionFailed);
    }
    Ok(max_count - distance_below_max)
}

/// A section is decoded only when all of it has arrived, so an incomplete integer or string is an error too.
impl From<ReadError> for DecompressionFailed {
    fn from(_: ReadError) -> Self {
        Self
    }
}

#[cfg(test)]
mod tests {
    use compcol::hpack::HeaderField;
    use compcol::qpack::QpackEncoder;
    use proptest::prelude::*;

    use super::super::field::Field;
    use super::super::static_table::StaticEntry;
    use super::*;

    fn decode(encoded: &[u8], table: &DynamicTable) -> Result<Vec<Field>, DecompressionFailed> {
        let mut section = SectionReader::new(encoded, table)?;
        let mut fields = Vec::new();
        while let Some(line) = section.next_line(table)? {
            fields.push(line.field.clone());
        }
        Ok(fields)
    }

    /// Generates a name and a value: a static entry, a static entry's name with another value, or a new name.
    fn any_field() -> impl Strategy<Value = (String, String)> {
        let static_entry = prop::sample::select(&static_table::ENTRIES[..]);
        prop_oneof![
            static_entry.clone().prop_map(|entry| (entry.name.to_owned(), entry.value.to_owned())),
            (static_entry, "[ -~]{0,300}").prop_map(|(entry, value)| (entry.name.to_owned(), value)),
            ("x-[a-cA]", "[a-c]{0,2}"),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded_config() })]

        #[test]
        fn it_reads_what_another_encoder_writes(
            sections in prop::collection::vec(prop::collection::vec(any_field(), 0..12), 0..120),
            read_size in 1_usize..200,
            is_huffman_coded: bool,
        ) {
            let mut encoder = QpackEncoder::with_dynamic_table(MAX_TABLE_CAPACITY);
            encoder.set_huffman(is_huffman_coded);
            let mut table = DynamicTable::default();
            for fields in sections {
                let mut lines = Vec::new();
                let mut expected = Vec::new();
                for (name, value) in fields {
                    lines.push(HeaderField::new(name.as_bytes(), value.as_bytes()));
                    expected.push(FieldLine::new(name.as_bytes(), value.into()).field);
                }
                let encoded = encoder.encode(&lines);
                let required_insert_count = SectionReader::new(&encoded.field_section, &table).unwrap().required_insert_count;
                for bytes in encoded.encoder_stream.chunks(read_size) {
                    table.feed(bytes).unwrap();
                }
                prop_assert!(required_insert_count <= table.insert_count());
                prop_assert_eq!(decode(&encoded.field_section, &table), Ok(expected));
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn the_required_insert_count_survives_its_wrapping(insert_count in 0_u64..2000, offset in 1..=2 * MAX_ENTRIES) {
            // The offset chooses one of the counts that are within MAX_ENTRIES of the table's insert count.
            let count = (insert_count + offset).checked_sub(MAX_ENTRIES);
            let expected = count.filter(|&count| count > 0).ok_or(DecompressionFailed);
            let encoded = (insert_count + offset + MAX_ENTRIES) % (2 * MAX_ENTRIES) + 1;
            prop_assert_eq!(decode_required_insert_count(encoded, insert_count), expected);
        }
    }

    #[test]
    fn the_static_table_agrees_with_that_of_another_encoder() {
        for (index, StaticEntry { name, value }) in static_table::ENTRIES.into_iter().enumerate() {
            let field = HeaderField::new(name.as_bytes(), value.as_bytes());
            let section = QpackEncoder::new().encode_field_section(&[field]);
            // The section has a prefix of two bytes, and then one Indexed Field Line.
            assert_eq!(read_integer(&mut &section[2..], 6), Ok(index as u64), "{name}: {value}");
            assert!(section.len() <= 4, "{name}: {value}");
        }
    }

    #[test]
    fn entries_after_the_base_are_found_by_post_base_indices() {
        let mut table = DynamicTable::default();
        // These instructions set a capacity of 100, and then insert `a: 1` and `b: 2`.
        table.feed(b"\x3f\x45\x41a\x011\x41b\x012").unwrap();
        // The prefix requires two inserts and sets the base to 1. The three lines are the entry before the base, the
        // entry after it, and the name of that second entry with the value 3.
        let fields = decode(b"\x03\x80\x80\x10\x00\x013", &table).unwrap();
        let header = |name: &str, value: &str| Field::Header(name.parse().unwrap(), value.parse().unwrap());
        assert_eq!(fields, [header("a", "1"), header("b", "2"), header("b", "3")]);
    }
}
