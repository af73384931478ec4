//! The Range field (RFC 9110 §14).

use std::ops::Range;

use super::fields::split_once;

const MAX_RANGES: usize = 64;

#[derive(Debug, PartialEq)]
pub enum Selection {
    /// The field is to be ignored.
    Whole,
    /// One or more, none empty, in the order asked for.
    Parts(Vec<Range<u64>>),
    Unsatisfiable,
}

pub fn select(field: &[u8], length: u64) -> Selection {
    let Some((ranges, asked_for_tail)) = parse(field, length) else { return Selection::Whole };
    let total = ranges.iter().map(|range| u128::from(range.end - range.start)).sum::<u128>();
    match ranges.len() {
        // The last bytes of an empty file are satisfiable, but no Content-Range can say so.
        0 if asked_for_tail => Selection::Whole,
        0 => Selection::Unsatisfiable,
        // Overlaps would let a short request ask for a file many times over.
        _ if total > length.into() => Selection::Whole,
        _ => Selection::Parts(ranges),
    }
}

/// The satisfiable ranges, and whether any was a suffix of some length. None for bad syntax or too many.
fn parse(field: &[u8], length: u64) -> Option<(Vec<Range<u64>>, bool)> {
    let (_, list) = split_once(field, b'=').filter(|(unit, _)| unit.eq_ignore_ascii_case(b"bytes"))?;
    let (mut ranges, mut count, mut asked_for_tail) = (Vec::new(), 0, false);
    for specifier in list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|piece| !piece.is_empty()) {
        count += 1;
        if count > MAX_RANGES {
            return None;
        }
        let range = match split_once(specifier, b'-')? {
            (b"", suffix) => {
                let suffix = number(suffix)?;
                asked_for_tail |= suffix > 0;
                length.saturating_sub(suffix)..length
            }
            (first, b"") => number(first)?..length,
            (first, last) => {
                let (first, last) = (number(first)?, number(last)?);
                (first <= last).then(|| first..last.saturating_add(1).min(length))?
            }
        };
        if !range.is_empty() {
            ranges.push(range);
        }
    }
    (count > 0).then_some((ranges, asked_for_tail))
}

/// Digits only. A number too large for any file saturates.
fn number(digits: &[u8]) -> Option<u64> {
    let append = |value: u64, digit: &u8| value.saturating_mul(10).saturating_add(u64::from(digit - b'0'));
    (!digits.is_empty() && digits.iter().all(u8::is_ascii_digit)).then(|| digits.iter().fold(0, append))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn an_empty_file_has_no_ranges() {
        assert_eq!(select(b"bytes=0-", 0), Selection::Unsatisfiable);
        assert_eq!(select(b"bytes=-5", 0), Selection::Whole);
    }

    #[test]
    fn overlapping_ranges_are_ignored_even_where_their_sum_overflows() {
        assert_eq!(select(b"bytes=0-2,-5,7-", u64::MAX), Selection::Whole);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn parts_are_the_bytes_asked_for(length in 1_u64..40, asked in prop::collection::vec((0_u8..3, 0_u64..50, 0_u64..9), 1..4)) {
            let (specifiers, positions): (Vec<String>, Vec<Vec<u64>>) = asked.iter().map(|&(form, a, more)| match form {
                0 => (format!("{a}-{}", a + more), (0..length).filter(|n| (a..=a + more).contains(n)).collect()),
                1 => (format!("{a}-"), (a..length).collect()),
                _ => (format!("-{more}"), (0..length).filter(|n| length - n <= more).collect()),
            }).unzip();
            let positions = positions.concat();
            match select(format!("bytes={}", specifiers.join(", ")).as_bytes(), length) {
                Selection::Parts(parts) => prop_assert_eq!(parts.into_iter().flatten().collect::<Vec<_>>(), positions),
                Selection::Unsatisfiable => prop_assert!(positions.is_empty()),
                Selection::Whole => prop_assert!(positions.len() as u64 > length),
            }
        }

        #[test]
        fn no_field_selects_outside_the_file(field in "bytes=([-,+ ]|[0-9]{1,22}){0,8}", length: u64) {
            if let Selection::Parts(parts) = select(field.as_bytes(), length) {
                prop_assert!(parts.iter().all(|part| part.start < part.end && part.end <= length));
            }
        }
    }
}
