//! The kinds of value that keys take. Errors say what to write instead.

use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::LogTarget;
use toml::de::DeValue;

use super::document::Parsed;

const SECOND: u128 = 1_000_000_000;
const TIME_UNITS: [(&str, u128); 9] = [
    ("ns", 1),
    ("us", 1000),
    ("µs", 1000),
    ("μs", 1000),
    ("ms", 1_000_000),
    ("s", SECOND),
    ("m", 60 * SECOND),
    ("h", 3600 * SECOND),
    ("d", 86_400 * SECOND),
];
/// Adding more than this to a clock could overflow it.
const MAX_DURATION: u128 = 100 * 366 * 86_400 * SECOND;

pub fn string<'a>(value: &'a DeValue) -> Parsed<&'a str> {
    value.as_str().ok_or_else(|| format!("must be a string, not {}; put it in double quotes", kind(value)))
}

/// None for `""`.
pub fn text(value: &DeValue) -> Parsed<Option<String>> {
    match string(value)? {
        text if text.contains('\0') => Err("holds a NUL character; remove it".into()),
        text => Ok((!text.is_empty()).then(|| text.to_owned())),
    }
}

/// A user or a group, by name or number.
pub fn account(value: &DeValue) -> Parsed<Option<String>> {
    if value.is_integer() { Ok(Some(integer(0..=u32::MAX - 1)(value)?.to_string())) } else { text(value) }
}

pub fn boolean(value: &DeValue) -> Parsed<bool> {
    value.as_bool().ok_or_else(|| format!("must be true or false, without quotes, not {}", kind(value)))
}

pub fn integer<T: TryFrom<i64> + PartialOrd + std::fmt::Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&DeValue) -> Parsed<T> {
    move |value| {
        let number =
            value.as_integer().ok_or_else(|| format!("must be a whole number, without quotes, not {}", kind(value)))?;
        let number =
            i64::from_str_radix(number.as_str(), number.radix()).ok().and_then(|number| T::try_from(number).ok());
        number
            .filter(|number| range.contains(number))
            .ok_or_else(|| format!("must be from {} to {}", range.start(), range.end()))
    }
}

/// A number of connections: 0 means `default`, and -1 no cap.
pub fn cap(default: Option<u32>) -> impl Fn(&DeValue) -> Parsed<Option<u32>> {
    move |value| match integer(-1..=i64::from(i32::MAX))(value)? {
        0 => Ok(default),
        count => Ok(u32::try_from(count).ok()),
    }
}

/// One of some words. `""` means the first.
pub fn choice<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&DeValue) -> Parsed<T> {
    move |value| {
        let chosen = value.as_str().and_then(|word| choices.iter().find(|choice| choice.0 == word || word.is_empty()));
        chosen.map(|choice| choice.1).ok_or_else(|| {
            let words: Vec<String> = choices.iter().map(|choice| format!("{:?}", choice.0)).collect();
            format!("must be one of {}", words.join(", "))
        })
    }
}

/// None for `""`.
pub fn path(base: &Path) -> impl Fn(&DeValue) -> Parsed<Option<PathBuf>> {
    move |value| Ok(text(value)?.map(|path| base.join(path).components().collect()))
}

/// `""` means `default`, and `"off"` no log.
pub fn log(base: &Path, default: Option<LogTarget>) -> impl FnOnce(&DeValue) -> Parsed<Option<LogTarget>> {
    move |value| match string(value)? {
        "" => Ok(default),
        "off" => Ok(None),
        "stderr" => Ok(Some(LogTarget::Stderr)),
        "stdout" => Ok(Some(LogTarget::stdout())),
        _ => Ok(path(base)(value)?.map(LogTarget::File)),
    }
}

/// None for zero, which means the default.
pub fn duration(value: &DeValue) -> Parsed<Option<Duration>> {
    let text = match value {
        DeValue::Integer(number) => number.as_str(),
        DeValue::Float(number) => number.as_str(),
        _ => string(value)?.trim(),
    };
    match parse_duration(text) {
        Some(duration) => Ok(Some(duration).filter(|duration| !duration.is_zero())),
        None if text.starts_with('-') => Err("must not be negative; write a duration such as \"30s\"".into()),
        None if decimal(text, 1).is_some() => Err(format!("{text} has no unit; write \"{text}s\" for seconds")),
        None => Err(format!(
            "{text:?} is not a duration of up to 100 years; write \"30s\", \"1m30s\" or \"7d\" (units: ns us ms s m h d)"
        )),
    }
}

fn parse_duration(text: &str) -> Option<Duration> {
    let mut rest =
        if text == "0" { "" } else { text.strip_prefix('+').filter(|rest| !rest.is_empty()).unwrap_or(text) };
    let mut nanos: u128 = 0;
    while !rest.is_empty() {
        let (number, after) = rest.split_at(rest.find(|c| !is_numeral(c))?);
        let (unit, after) = after.split_at(after.find(is_numeral).unwrap_or(after.len()));
        nanos = nanos.checked_add(decimal(number, TIME_UNITS.iter().find(|known| known.0 == unit.trim())?.1)?)?;
        rest = after;
    }
    (nanos <= MAX_DURATION).then(|| Duration::from_nanos(nanos as u64))
}

pub fn size(value: &DeValue) -> Parsed<u64> {
    if value.is_integer() {
        return integer(0..=i64::MAX as u64)(value);
    }
    value
        .as_str()
        .and_then(parse_size)
        .ok_or_else(|| "must be a size; write a number of bytes, or \"512KiB\", \"64MiB\" or \"1GiB\"".into())
}

fn parse_size(text: &str) -> Option<u64> {
    let text = text.trim();
    let (number, unit) = text.split_at(text.find(|c| !is_numeral(c)).unwrap_or(text.len()));
    let unit = unit.trim_start().to_ascii_lowercase();
    let scale: u128 = match unit.as_bytes() {
        [] | [b'b'] => 1,
        [prefix, suffix @ ..] => {
            let power = 1 + b"kmgt".iter().position(|known| known == prefix)? as u32;
            match suffix {
                b"" | b"i" | b"ib" => 1024_u128.pow(power),
                b"b" => 1000_u128.pow(power),
                _ => return None,
            }
        }
    };
    i64::try_from(decimal(number, scale)?).ok().map(|size| size as u64)
}

fn is_numeral(character: char) -> bool {
    character.is_ascii_digit() || character == '.'
}

/// `number` times `scale`, without the rounding of floating point.
fn decimal(number: &str, scale: u128) -> Option<u128> {
    let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
    let digits =
        Some(format!("{whole}{fraction}")).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_digit()))?;
    Some(digits.parse::<u128>().ok()?.checked_mul(scale)? / 10_u128.checked_pow(fraction.len() as u32)?)
}

/// Permission bits. None for 0, which means the default.
pub fn mode(value: &DeValue) -> Parsed<Option<u32>> {
    let mode = match value {
        DeValue::Integer(number) if number.radix() == 10 => match number.as_str().parse() {
            // Tools that write TOML turn 0o660 into 432. The exceptions are more likely meant as octal.
            Ok(mode @ (0 | 0o600..=0o777)) if ![400, 440, 444, 500].contains(&mode) => Some(mode),
            _ if u32::from_str_radix(number.as_str(), 8).is_ok_and(|mode| mode <= 0o777) => {
                return Err(format!("{number} is a decimal number; write 0o{number}"));
            }
            _ => None,
        },
        DeValue::Integer(number) => u32::from_str_radix(number.as_str(), number.radix()).ok(),
        _ => value.as_str().and_then(|text| u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8).ok()),
    };
    let mode = mode.filter(|&mode| mode <= 0o777).ok_or("must be permission bits in octal, such as 0o660")?;
    Ok((mode != 0).then_some(mode))
}

pub fn network(value: &DeValue) -> Parsed<IpNet> {
    let text = string(value)?.trim();
    let network = text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let network = network
        .map_err(|_| format!("{text:?} is not an address or a network; write \"192.0.2.1\" or \"10.0.0.0/8\""))?;
    // Clients' addresses are compared in their IPv4 form.
    let unmapped = match (network, network.addr().to_canonical()) {
        (IpNet::V6(_), address @ IpAddr::V4(_)) => {
            network.prefix_len().checked_sub(96).and_then(|length| IpNet::new(address, length).ok())
        }
        _ => None,
    };
    Ok(unmapped.unwrap_or(network).trunc())
}

pub fn server_name(value: &DeValue) -> Parsed<ServerName> {
    parse_server_name(string(value)?)
}

pub fn parse_server_name(text: &str) -> Parsed<ServerName> {
    let text = text.trim();
    if text == "*" {
        return Ok(ServerName::new(text));
    }
    if let Ok(address) = text.trim_start_matches('[').trim_end_matches(']').parse::<IpAddr>() {
        return Ok(ServerName::new(&address.to_string()));
    }
    let (wildcard, domain) = text.strip_prefix("*.").map_or(("", text), |domain| ("*.", domain));
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
    };
    match idna::domain_to_ascii(domain) {
        Ok(ascii) if ascii.len() <= 254 && ascii.strip_suffix('.').unwrap_or(&ascii).split('.').all(is_label) => {
            Ok(ServerName::new(&format!("{wildcard}{ascii}")))
        }
        _ => Err(format!(
            "{text:?} is not a host name; write \"example.com\" or \"*.example.com\", without scheme, port or path"
        )),
    }
}

/// `""` stays, and means "leave the header out".
pub fn header_value(value: &DeValue) -> Parsed<String> {
    match string(value)?.trim() {
        text if text.chars().any(|c| c.is_control() && c != '\t') => {
            Err("a header cannot hold a line break or a control character; write it on one line".into())
        }
        text => Ok(text.to_owned()),
    }
}

/// A file under the document root, as a path that starts with a slash.
pub fn page(value: &DeValue) -> Parsed<Option<String>> {
    let Some(text) = text(value)? else { return Ok(None) };
    let relative = text.strip_prefix('/').unwrap_or(&text);
    if relative.split('/').any(|segment| matches!(segment, "" | "." | "..")) {
        return Err(format!("{text:?} does not name a file under document_root; write a path such as \"/index.html\""));
    }
    Ok(Some(format!("/{relative}")))
}

fn kind(value: &DeValue) -> String {
    format!("{} {}", if value.is_integer() || value.is_array() { "an" } else { "a" }, value.type_str())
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
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_compound_duration_is_the_sum_of_its_parts(parts in prop::collection::vec((0_u64..1000, 0..TIME_UNITS.len()), 1..5)) {
            let text: String = parts.iter().map(|&(count, unit)| format!("{count}{}", TIME_UNITS[unit].0)).collect();
            let nanos: u128 = parts.iter().map(|&(count, unit)| u128::from(count) * TIME_UNITS[unit].1).sum();
            prop_assert_eq!(parse_duration(&text).unwrap().as_nanos(), nanos);
        }

        #[test]
        fn whatever_is_accepted_can_be_added_to_a_clock(text in "[0-9]{0,45}[.]?[0-9]{0,45}[dµsKiBé]{0,3}") {
            prop_assert!(parse_duration(&text).is_none_or(|duration| std::time::Instant::now().checked_add(duration * 4).is_some()));
            prop_assert!(parse_size(&text).is_none_or(|size| i64::try_from(size).is_ok()));
        }
    }
}
