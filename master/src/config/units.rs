//! Parses numbers with units: durations such as `1m30s`, and sizes such as `64MiB`.
//!
//! All arithmetic uses integers, so a value such as `1.5h` has no floating-point rounding error.

use std::time::Duration;

pub const KIB: u64 = 1024;
pub const MIB: u64 = 1024 * KIB;

const NANOS_PER_SECOND: u128 = 1_000_000_000;
const NANOS_PER_DAY: u128 = 86_400 * NANOS_PER_SECOND;
/// The longest duration is 100 years. Adding a longer one to a clock reading could overflow.
const MAX_DURATION_NANOS: u128 = 100 * 366 * NANOS_PER_DAY;

struct TimeUnit {
    suffix: &'static str,
    nanos: u128,
}

const TIME_UNITS: [TimeUnit; 9] = [
    TimeUnit { suffix: "ns", nanos: 1 },
    TimeUnit { suffix: "us", nanos: 1000 },
    // These two look alike. The first has the micro sign, and the second the Greek letter mu.
    TimeUnit { suffix: "\u{b5}s", nanos: 1000 },
    TimeUnit { suffix: "\u{3bc}s", nanos: 1000 },
    TimeUnit { suffix: "ms", nanos: 1_000_000 },
    TimeUnit { suffix: "s", nanos: NANOS_PER_SECOND },
    TimeUnit { suffix: "m", nanos: 60 * NANOS_PER_SECOND },
    TimeUnit { suffix: "h", nanos: 3600 * NANOS_PER_SECOND },
    TimeUnit { suffix: "d", nanos: NANOS_PER_DAY },
];

/// The first letters of kilo, mega, giga and tera, in rising order.
const SIZE_PREFIXES: &[u8] = b"kmgt";

/// Parses a series of numbers, each with a unit, and returns their sum. `0` needs no unit, and an empty text is zero
/// too.
pub fn parse_duration(text: &str) -> Option<Duration> {
    if text == "0" {
        return Some(Duration::ZERO);
    }
    let mut remaining = match text.strip_prefix('+') {
        Some("") => return None,
        Some(after_sign) => after_sign,
        None => text,
    };
    let mut total_nanos: u128 = 0;
    while !remaining.is_empty() {
        let number_length = remaining.find(|character| !is_digit_or_point(character))?;
        let (number, after_number) = remaining.split_at(number_length);
        let suffix_length = after_number.find(is_digit_or_point).unwrap_or(after_number.len());
        let (suffix, after_suffix) = after_number.split_at(suffix_length);

        let unit = TIME_UNITS.iter().find(|unit| unit.suffix == suffix.trim())?;
        let nanos = parse_and_multiply(number, unit.nanos)?;
        total_nanos = total_nanos.checked_add(nanos)?;
        remaining = after_suffix;
    }
    if total_nanos > MAX_DURATION_NANOS {
        return None;
    }
    Some(Duration::from_nanos(total_nanos as u64))
}

/// Parses a number with an optional unit, and returns a number of bytes that also fits an `i64`.
pub fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let number_length = text.find(|character| !is_digit_or_point(character)).unwrap_or(text.len());
    let (number, unit) = text.split_at(number_length);
    let bytes = parse_and_multiply(number, bytes_per_unit(unit)?)?;
    let bytes = i64::try_from(bytes).ok()?;
    Some(bytes as u64)
}

/// `K`, `Ki` and `KiB` are 1024 bytes, and `KB` is 1000. The larger units follow the same rule. Case does not matter.
fn bytes_per_unit(unit: &str) -> Option<u128> {
    let unit = unit.trim_start().to_ascii_lowercase();
    match unit.as_bytes() {
        [] | [b'b'] => Some(1),
        [prefix, after_prefix @ ..] => {
            let prefix_index = SIZE_PREFIXES.iter().position(|letter| letter == prefix)?;
            let exponent = prefix_index as u32 + 1;
            match after_prefix {
                b"" | b"i" | b"ib" => Some(1024_u128.pow(exponent)),
                b"b" => Some(1000_u128.pow(exponent)),
                _ => None,
            }
        }
    }
}

/// Returns whether `text` is a decimal number with no sign and no unit, such as `30` or `1.5`.
pub fn is_bare_number(text: &str) -> bool {
    parse_and_multiply(text, 1).is_some()
}

/// Parses a decimal number such as `1.5`, multiplies it by `factor`, and rounds down. Returns None if the number is
/// malformed or the arithmetic overflows.
fn parse_and_multiply(number: &str, factor: u128) -> Option<u128> {
    let (whole_digits, fraction_digits) = number.split_once('.').unwrap_or((number, ""));
    let all_digits = format!("{whole_digits}{fraction_digits}");
    if !all_digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    let numerator = all_digits.parse::<u128>().ok()?.checked_mul(factor)?;
    let denominator = 10_u128.checked_pow(fraction_digits.len() as u32)?;
    Some(numerator / denominator)
}

fn is_digit_or_point(character: char) -> bool {
    character.is_ascii_digit() || character == '.'
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn durations_are_compound_or_fractional() {
        for (text, millis) in [
            ("1m30s", 90_000),
            ("1.5h", 5_400_000),
            ("7d", 604_800_000),
            (".25s", 250),
            ("2000us", 2),
            ("1h 1s", 3_601_000),
        ] {
            assert_eq!(parse_duration(text), Some(Duration::from_millis(millis)), "{text}");
        }
        for text in ["5", "s", "-1s", "1x", "1..2s", ".s", "1s5", "40000d", "1S", "+"] {
            assert_eq!(parse_duration(text), None, "{text}");
        }
    }

    #[test]
    fn sizes_are_binary_unless_they_say_otherwise() {
        for (text, bytes) in
            [("64MiB", 64 << 20), ("1.5 KiB", 1536), ("2k", 2048), ("3MB", 3_000_000), ("12", 12), ("1B", 1)]
        {
            assert_eq!(parse_size(text), Some(bytes), "{text}");
        }
        for text in ["", "MiB", "-1", "1XB", "1MiBs", "99999999TiB"] {
            assert_eq!(parse_size(text), None, "{text}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_compound_duration_is_the_sum_of_its_parts(
            parts in prop::collection::vec((0_u64..1000, 0..TIME_UNITS.len()), 1..5),
        ) {
            let mut text = String::new();
            let mut nanos: u128 = 0;
            for (count, unit_index) in parts {
                let unit = &TIME_UNITS[unit_index];
                text += &format!("{count}{}", unit.suffix);
                nanos += u128::from(count) * unit.nanos;
            }
            prop_assert_eq!(parse_duration(&text).unwrap().as_nanos(), nanos);
        }

        #[test]
        fn whatever_is_accepted_can_be_added_to_a_clock(text in "[0-9]{0,45}[.]?[0-9]{0,45}[dµsKiBé]{0,3}") {
            if let Some(duration) = parse_duration(&text) {
                prop_assert!(std::time::Instant::now().checked_add(duration * 4).is_some());
            }
            if let Some(size) = parse_size(&text) {
                prop_assert!(i64::try_from(size).is_ok());
            }
        }
    }
}
