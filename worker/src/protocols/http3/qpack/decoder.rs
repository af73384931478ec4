//! Decoding a field section (RFC 9204 §4.5).

use std::borrow::Cow;

use super::dynamic_table::{DynamicTable, MAX_CAPACITY};
use super::field::{FIELD_OVERHEAD, Line};
use super::primitives::{ReadError, read_integer, read_literal};
use super::static_table;

const MAX_ENTRIES: u64 = (MAX_CAPACITY / FIELD_OVERHEAD) as u64;

/// The connection must close with `QPACK_DECOMPRESSION_FAILED`.
#[derive(Debug, PartialEq)]
pub struct Undecodable;

/// A field section whose prefix has been read.
pub struct Section<'a> {
    /// Its lines can be read once the table has had this many inserts.
    pub required_insert_count: u64,
    base: u64,
    lines: &'a [u8],
}

impl<'a> Section<'a> {
    /// `table` must be as it is when the section arrives.
    pub fn new(mut bytes: &'a [u8], table: &DynamicTable) -> Result<Self, Undecodable> {
        const IS_NEGATIVE: u8 = 0x80;
        let required_insert_count = required_insert_count(read_integer(&mut bytes, 8)?, table.insert_count())?;
        let is_negative = bytes.first().is_some_and(|first| first & IS_NEGATIVE != 0);
        let delta = read_integer(&mut bytes, 7)?;
        let base = if is_negative {
            required_insert_count.checked_sub(delta + 1).ok_or(Undecodable)?
        } else {
            required_insert_count + delta
        };
        Ok(Self { required_insert_count, base, lines: bytes })
    }

    /// None at the end of the section.
    pub fn next_line<'t>(&mut self, table: &'t DynamicTable) -> Result<Option<Cow<'t, Line>>, Undecodable> {
        let Some(&first) = self.lines.first() else { return Ok(None) };
        let line = match first.leading_zeros() {
            // Indexed Field Line.
            0 => Cow::Borrowed(self.read_reference(table, 6)?),
            // Literal Field Line with Name Reference.
            1 => {
                let named = self.read_reference(table, 4)?;
                Cow::Owned(named.with_value(self.read_string(7)?))
            }
            // Literal Field Line with Literal Name.
            2 => {
                let name = self.read_string(3)?;
                Cow::Owned(Line::new(&name, self.read_string(7)?))
            }
            // Indexed Field Line with Post-Base Index.
            3 => Cow::Borrowed(self.read_post_base_reference(table, 4)?),
            // Literal Field Line with Post-Base Name Reference.
            _ => {
                let named = self.read_post_base_reference(table, 3)?;
                Cow::Owned(named.with_value(self.read_string(7)?))
            }
        };
        Ok(Some(line))
    }

    /// An index in the low `bits` of the next byte. The bit above those says whether it is of the static table.
    fn read_reference<'t>(&mut self, table: &'t DynamicTable, bits: u32) -> Result<&'t Line, Undecodable> {
        let is_static = self.lines.first().is_some_and(|first| first & (1 << bits) != 0);
        let index = read_integer(&mut self.lines, bits)?;
        if is_static {
            return static_table::get(index).ok_or(Undecodable);
        }
        self.dynamic_entry(table, self.base.checked_sub(index + 1).ok_or(Undecodable)?)
    }

    fn read_post_base_reference<'t>(&mut self, table: &'t DynamicTable, bits: u32) -> Result<&'t Line, Undecodable> {
        let index = read_integer(&mut self.lines, bits)?;
        self.dynamic_entry(table, self.base + index)
    }

    fn dynamic_entry<'t>(&self, table: &'t DynamicTable, index: u64) -> Result<&'t Line, Undecodable> {
        table.get(index).filter(|_| index < self.required_insert_count).ok_or(Undecodable)
    }

    fn read_string(&mut self, bits: u32) -> Result<bytes::Bytes, Undecodable> {
        Ok(read_literal(&mut self.lines, bits, usize::MAX)?.decode()?)
    }
}

/// §4.5.1.1. The count is sent modulo twice the most entries that the table can hold, and lies within that many of ours.
fn required_insert_count(encoded: u64, insert_count: u64) -> Result<u64, Undecodable> {
    const MODULUS: u64 = 2 * MAX_ENTRIES;
    let remainder = match encoded {
        0 => return Ok(0),
        1..=MODULUS => encoded - 1,
        _ => return Err(Undecodable),
    };
    let highest = insert_count + MAX_ENTRIES;
    let below_highest = (highest + MODULUS - remainder) % MODULUS;
    highest.checked_sub(below_highest).filter(|&count| count > 0).ok_or(Undecodable)
}

impl From<ReadError> for Undecodable {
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
    use super::*;

    fn decode(bytes: &[u8], table: &DynamicTable) -> Result<Vec<Field>, Undecodable> {
        let mut section = Section::new(bytes, table)?;
        std::iter::from_fn(|| section.next_line(table).transpose()).map(|line| Ok(line?.field.clone())).collect()
    }

    fn any_field() -> impl Strategy<Value = (String, String)> {
        let of_static_table = prop::sample::select(&static_table::ENTRIES[..]);
        prop_oneof![
            of_static_table.clone().prop_map(|(name, value)| (name.to_owned(), value.to_owned())),
            (of_static_table, "[ -~]{0,300}").prop_map(|((name, _), value)| (name.to_owned(), value)),
            ("x-[a-cA]", "[a-c]{0,2}"),
        ]
    }

    proptest! {
        #![proptest_config(ProptestConfig { cases: 32, ..crate::seeded() })]

        #[test]
        fn it_reads_what_another_encoder_writes(
            sections in prop::collection::vec(prop::collection::vec(any_field(), 0..12), 0..120),
            piece in 1_usize..200,
            is_huffman_coded: bool,
        ) {
            let mut encoder = QpackEncoder::with_dynamic_table(MAX_CAPACITY);
            encoder.set_huffman(is_huffman_coded);
            let mut table = DynamicTable::default();
            for fields in sections {
                let lines: Vec<_> = fields.iter().map(|(name, value)| HeaderField::new(name.as_bytes(), value.as_bytes())).collect();
                let encoded = encoder.encode(&lines);
                let awaited = Section::new(&encoded.field_section, &table).unwrap().required_insert_count;
                for bytes in encoded.encoder_stream.chunks(piece) {
                    table.feed(bytes).unwrap();
                }
                prop_assert!(awaited <= table.insert_count());
                let expected = fields.into_iter().map(|(name, value)| Line::new(name.as_bytes(), value.into()).field);
                prop_assert_eq!(decode(&encoded.field_section, &table), Ok(expected.collect()));
            }
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_required_insert_count_survives_its_wrapping(insert_count in 0_u64..2000, offset in 1..=2 * MAX_ENTRIES) {
            let expected = (insert_count + offset).checked_sub(MAX_ENTRIES).filter(|&count| count > 0).ok_or(Undecodable);
            let encoded = (insert_count + offset + MAX_ENTRIES) % (2 * MAX_ENTRIES) + 1;
            prop_assert_eq!(required_insert_count(encoded, insert_count), expected);
        }
    }

    #[test]
    fn the_static_table_agrees_with_another_encoders() {
        for (index, (name, value)) in static_table::ENTRIES.into_iter().enumerate() {
            let section =
                QpackEncoder::new().encode_field_section(&[HeaderField::new(name.as_bytes(), value.as_bytes())]);
            assert_eq!(read_integer(&mut &section[2..], 6), Ok(index as u64), "{name}: {value}");
            assert!(section.len() <= 4, "{name}: {value}");
        }
    }

    #[test]
    fn entries_after_the_base_are_found_by_post_base_indices() {
        let mut table = DynamicTable::default();
        // A capacity of 100, and then `a: 1` and `b: 2`.
        table.feed(b"\x3f\x45\x41a\x011\x41b\x012").unwrap();
        // Two inserts and a base of 1; then the entry before the base, the one after it, and its name with a value.
        let fields = decode(b"\x03\x80\x80\x10\x00\x013", &table).unwrap();
        let header = |name: &str, value: &str| Field::Header(name.parse().unwrap(), value.parse().unwrap());
        assert_eq!(fields, [header("a", "1"), header("b", "2"), header("b", "3")]);
    }
}
