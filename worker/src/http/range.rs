//! Parses the `Range` field (RFC 9110 §14), and decides which bytes of a file it selects.

use std::ops::Range;

use super::fields::split_once;

/// A field with more ranges than this is ignored.
const MAX_RANGES: usize = 64;

#[derive(Debug, PartialEq)]
pub enum RangeSelection {
    /// The field is ignored, and the whole file is sent.
    Whole,
    /// These ranges are sent in a 206. There is at least one, none is empty, and they are in the client's order.
    Parts(Vec<Range<u64>>),
    /// No range overlaps the file, so the response is a 416.
    Unsatisfiable,
}

/// A `Range` field with valid syntax.
struct ParsedField {
    /// The ranges that overlap the file, cut off at the file's end.
    satisfiable_ranges: Vec<Range<u64>>,
    /// This is true if the field asks for the last N bytes, with N above zero.
    has_suffix_range: bool,
}

/// Applies the value of a `Range` field to a file of `file_length` bytes.
pub fn select(field: &[u8], file_length: u64) -> RangeSelection {
    let Some(parsed) = parse(field, file_length) else { return RangeSelection::Whole };
    let ranges = parsed.satisfiable_ranges;
    if ranges.is_empty() {
        // A suffix range of an empty file counts as satisfiable, but no `Content-Range` can describe it.
        return if parsed.has_suffix_range { RangeSelection::Whole } else { RangeSelection::Unsatisfiable };
    }
    // With overlapping ranges, a short request could ask for the same file many times.
    let total_length: u128 = ranges.iter().map(|range| u128::from(range.end - range.start)).sum();
    if total_length > u128::from(file_length) {
        return RangeSelection::Whole;
    }
    RangeSelection::Parts(ranges)
}

/// Returns None if the syntax is invalid, the unit is not bytes, or there are too many ranges.
fn parse(field: &[u8], file_length: u64) -> Option<ParsedField> {
    let (unit, list) = split_once(field, b'=')?;
    if !unit.eq_ignore_ascii_case(b"bytes") {
        return None;
    }
    let elements = list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii);
    let mut parsed = ParsedField { satisfiable_ranges: Vec::new(), has_suffix_range: false };
    let mut range_count = 0;
    for range_spec in elements.filter(|element| !element.is_empty()) {
        range_count += 1;
        if range_count > MAX_RANGES {
            return None;
        }
        let (before_dash, after_dash) = split_once(range_spec, b'-')?;
        let range = if before_dash.is_empty() {
            let suffix_length = parse_number(after_dash)?;
            parsed.has_suffix_range |= suffix_length > 0;
            file_length.saturating_sub(suffix_length)..file_length
        } else if after_dash.is_empty() {
            parse_number(before_dash)?..file_length
        } else {
            let first = parse_number(before_dash)?;
            let last = parse_number(after_dash)?;
            if first > last {
                return None;
            }
            first..last.saturating_add(1).min(file_length)
        };
        if !range.is_empty() {
            parsed.satisfiable_ranges.push(range);
        }
    }
    (range_count > 0).then_some(parsed)
}

/// Parses a decimal number that has only digits. A number that does not fit in a `u64` becomes `u64::MAX`.
fn parse_number(digits: &[u8]) -> Option<u64> {
    if digits.is_empty() {
        return None;
    }
    let mut number: u64 = 0;
    for digit in digits {
        if !digit.is_ascii_digit() {
            return None;
        }
        number = number.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    }
    Some(number)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_empty_file_has_no_ranges() {
        assert_eq!(select(b"bytes=0-", 0), RangeSelection::Unsatisfiable);
        assert_eq!(select(b"bytes=-5", 0), RangeSelection::Whole);
    }

    #[test]
    fn overlapping_ranges_are_ignored_even_where_their_sum_overflows() {
        assert_eq!(select(b"bytes=0-2,-5,7-", u64::MAX), RangeSelection::Whole);
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn parts_are_the_bytes_asked_for(
            length in 1_u64..40,
            requested in prop::collection::vec((0_u8..3, 0_u64..50, 0_u64..9), 1..4),
        ) {
            let mut range_specs = Vec::new();
            // The position of each byte that the field asks for and that the file has.
            let mut positions: Vec<u64> = Vec::new();
            for (form, first, count) in requested {
                match form {
                    0 => {
                        let last = first + count;
                        range_specs.push(format!("{first}-{last}"));
                        positions.extend((0..length).filter(|position| (first..=last).contains(position)));
                    }
                    1 => {
                        range_specs.push(format!("{first}-"));
                        positions.extend(first..length);
                    }
                    _ => {
                        range_specs.push(format!("-{count}"));
                        positions.extend((0..length).filter(|position| length - position <= count));
                    }
                }
            }
            match select(format!("bytes={}", range_specs.join(", ")).as_bytes(), length) {
                RangeSelection::Parts(parts) => prop_assert_eq!(parts.into_iter().flatten().collect::<Vec<_>>(), positions),
                RangeSelection::Unsatisfiable => prop_assert!(positions.is_empty()),
                RangeSelection::Whole => prop_assert!(positions.len() as u64 > length),
            }
        }

        #[test]
        fn no_field_selects_outside_the_file(field in "bytes=([-,+ ]|[0-9]{1,22}){0,8}", length: u64) {
            if let RangeSelection::Parts(parts) = select(field.as_bytes(), length) {
                prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= length));
            }
        }
    }
}
