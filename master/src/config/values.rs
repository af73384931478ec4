//! Parsers for the kinds of value that configuration keys take. They are passed to `Table::get` and its variants.
//!
//! Each function is named after what it parses. Those that need an argument, such as a range, return the parser as a
//! closure. An error message follows the key's name, and says what to write instead.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use ipnet::IpNet;
use taberna_ipc::names::ServerName;
use taberna_ipc::settings::LogTarget;
use toml::de::{DeInteger, DeValue};

use super::table::ParseResult;
use super::units;

/// The largest uid or gid. To the kernel, `u32::MAX` means "no change".
const MAX_ID: u32 = u32::MAX - 1;
const MAX_PERMISSION_BITS: u32 = 0o777;
/// An IPv4-mapped IPv6 address has this many bits before the IPv4 address (RFC 4291 §2.5.5.2).
const IPV4_MAPPED_PREFIX_LENGTH: u8 = 96;
/// The longest label of a domain name (RFC 1035 §2.3.4).
const MAX_LABEL_LENGTH: usize = 63;
/// The longest domain name as text, with a final dot.
const MAX_DOMAIN_LENGTH: usize = 254;

pub fn string<'a>(value: &'a DeValue) -> ParseResult<&'a str> {
    value.as_str().ok_or_else(|| format!("must be a string, not {}; put it in double quotes", describe_type(value)))
}

/// Parses a string that has no NUL character. `""` gives None.
pub fn optional_string(value: &DeValue) -> ParseResult<Option<String>> {
    match string(value)? {
        "" => Ok(None),
        text if text.contains('\0') => Err("holds a NUL character; remove it".into()),
        text => Ok(Some(text.to_owned())),
    }
}

/// Parses the name or the numeric id of a user or a group, and returns either as text. `""` gives None.
pub fn user_or_group(value: &DeValue) -> ParseResult<Option<String>> {
    if !value.is_integer() {
        return optional_string(value);
    }
    let id = integer(0..=MAX_ID)(value)?;
    Ok(Some(id.to_string()))
}

pub fn boolean(value: &DeValue) -> ParseResult<bool> {
    value.as_bool().ok_or_else(|| format!("must be true or false, without quotes, not {}", describe_type(value)))
}

/// Returns a parser for an integer in `range`.
pub fn integer<T: TryFrom<i64> + PartialOrd + Display>(
    range: RangeInclusive<T>,
) -> impl Fn(&DeValue) -> ParseResult<T> {
    move |value| {
        let Some(literal) = value.as_integer() else {
            return Err(format!("must be a whole number, without quotes, not {}", describe_type(value)));
        };
        if let Ok(number) = i64::from_str_radix(literal.as_str(), literal.radix())
            && let Ok(number) = T::try_from(number)
            && range.contains(&number)
        {
            return Ok(number);
        }
        Err(format!("must be from {} to {}", range.start(), range.end()))
    }
}

/// Returns a parser for a limit on connections. 0 gives `default`, and -1 gives None, which means no limit.
pub fn connection_limit(default: Option<u32>) -> impl Fn(&DeValue) -> ParseResult<Option<u32>> {
    move |value| match integer(-1..=i64::from(i32::MAX))(value)? {
        -1 => Ok(None),
        0 => Ok(default),
        limit => Ok(Some(limit as u32)),
    }
}

/// Returns a parser for one of some keywords. `choices` pairs each keyword with its meaning. `""` selects the first.
pub fn one_of<T: Copy>(choices: &[(&str, T)]) -> impl Fn(&DeValue) -> ParseResult<T> {
    move |value| {
        if let Some(text) = value.as_str() {
            for &(keyword, meaning) in choices {
                if text == keyword || text.is_empty() {
                    return Ok(meaning);
                }
            }
        }
        let quoted_keywords: Vec<String> = choices.iter().map(|(keyword, _)| format!("{keyword:?}")).collect();
        Err(format!("must be one of {}", quoted_keywords.join(", ")))
    }
}

/// Returns a parser for a path. A relative path is joined to `working_directory`. `""` gives None.
pub fn path(working_directory: &Path) -> impl Fn(&DeValue) -> ParseResult<Option<PathBuf>> {
    move |value| {
        let Some(text) = optional_string(value)? else { return Ok(None) };
        // Collecting the components removes `.` and surplus slashes.
        let normalized: PathBuf = working_directory.join(text).components().collect();
        Ok(Some(normalized))
    }
}

/// Returns a parser for the destination of a log. `""` gives `default`, and `"off"` gives None.
pub fn log_target(
    working_directory: &Path,
    default: Option<LogTarget>,
) -> impl FnOnce(&DeValue) -> ParseResult<Option<LogTarget>> {
    move |value| match string(value)? {
        "" => Ok(default),
        "off" => Ok(None),
        "stderr" => Ok(Some(LogTarget::Stderr)),
        "stdout" => Ok(Some(LogTarget::stdout())),
        _ => {
            let file = path(working_directory)(value)?;
            Ok(file.map(LogTarget::File))
        }
    }
}

/// Parses a duration such as `"1m30s"`. Zero gives None, which means the key's default.
pub fn duration(value: &DeValue) -> ParseResult<Option<Duration>> {
    // A TOML number has no unit, so only 0 is valid. Other numbers are treated as text for the sake of the message.
    let text = match value {
        DeValue::Integer(number) => number.as_str(),
        DeValue::Float(number) => number.as_str(),
        _ => string(value)?.trim(),
    };
    match units::parse_duration(text) {
        Some(Duration::ZERO) => Ok(None),
        Some(duration) => Ok(Some(duration)),
        None if text.starts_with('-') => Err("must not be negative; write a duration such as \"30s\"".into()),
        None if units::is_bare_number(text) => Err(format!("{text} has no unit; write \"{text}s\" for seconds")),
        None => Err(format!(
            "{text:?} is not a duration of up to 100 years; write \"30s\", \"1m30s\" or \"7d\" (units: ns us ms s m h d)"
        )),
    }
}

/// Parses a number of bytes, or a string such as `"64MiB"`.
pub fn size(value: &DeValue) -> ParseResult<u64> {
    if value.is_integer() {
        return integer(0..=i64::MAX as u64)(value);
    }
    let bytes = value.as_str().and_then(units::parse_size);
    bytes.ok_or_else(|| "must be a size; write a number of bytes, or \"512KiB\", \"64MiB\" or \"1GiB\"".into())
}

/// Parses a file's permission bits, such as `0o660` or `"660"`. 0 gives None, which means the key's default.
pub fn permission_bits(value: &DeValue) -> ParseResult<Option<u32>> {
    let mode = match value {
        DeValue::Integer(literal) if literal.radix() == 10 => decimal_permission_bits(literal)?,
        DeValue::Integer(literal) => u32::from_str_radix(literal.as_str(), literal.radix()).ok(),
        DeValue::String(text) => u32::from_str_radix(text.strip_prefix("0o").unwrap_or(text), 8).ok(),
        _ => None,
    };
    match mode {
        Some(0) => Ok(None),
        Some(mode @ 1..=MAX_PERMISSION_BITS) => Ok(Some(mode)),
        _ => Err("must be permission bits in octal, such as 0o660".into()),
    }
}

/// Interprets permission bits that are written as a decimal number.
///
/// Tools that write TOML turn `0o660` into `432`, so a number is accepted if it is 0, or a mode that lets the owner
/// read and write. A number such as `660`, which looks like octal without its prefix, is an error. Any other gives
/// None.
fn decimal_permission_bits(literal: &DeInteger) -> ParseResult<Option<u32>> {
    /// These are in the accepted range as decimal numbers, but are more likely meant as octal.
    const COMMON_OCTAL_MODES: [u32; 4] = [400, 440, 444, 500];

    if let Ok(mode @ (0 | 0o600..=MAX_PERMISSION_BITS)) = literal.as_str().parse::<u32>()
        && !COMMON_OCTAL_MODES.contains(&mode)
    {
        return Ok(Some(mode));
    }
    let looks_like_octal = u32::from_str_radix(literal.as_str(), 8).is_ok_and(|mode| mode <= MAX_PERMISSION_BITS);
    if looks_like_octal { Err(format!("{literal} is a decimal number; write 0o{literal}")) } else { Ok(None) }
}

/// Parses a network in CIDR notation, or a single IP address. The host bits are cleared.
pub fn network(value: &DeValue) -> ParseResult<IpNet> {
    let text = string(value)?.trim();
    let parsed = text.parse::<IpNet>().or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
    let Ok(network) = parsed else {
        return Err(format!("{text:?} is not an address or a network; write \"192.0.2.1\" or \"10.0.0.0/8\""));
    };
    // A client's IPv4-mapped address is compared in its IPv4 form, so the network must have that form too.
    let network = ipv4_mapped_to_ipv4(network).unwrap_or(network);
    Ok(network.trunc())
}

/// Turns a network such as `::ffff:10.0.0.0/104` into `10.0.0.0/8`. Returns None if it is not IPv4-mapped.
fn ipv4_mapped_to_ipv4(network: IpNet) -> Option<IpNet> {
    let IpNet::V6(ipv6_network) = network else { return None };
    let address = ipv6_network.addr().to_ipv4_mapped()?;
    let prefix_length = ipv6_network.prefix_len().checked_sub(IPV4_MAPPED_PREFIX_LENGTH)?;
    IpNet::new(address.into(), prefix_length).ok()
}

pub fn server_name(value: &DeValue) -> ParseResult<ServerName> {
    parse_server_name(string(value)?)
}

/// Parses a host name, a wildcard such as `*.example.com`, an IP address, or the catch-all `*`. A Unicode name is
/// converted to punycode.
pub fn parse_server_name(text: &str) -> ParseResult<ServerName> {
    let text = text.trim();
    if text == "*" {
        return Ok(ServerName::new(text));
    }
    let without_brackets = text.trim_start_matches('[').trim_end_matches(']');
    if let Ok(address) = without_brackets.parse::<IpAddr>() {
        return Ok(ServerName::new(&address.to_string()));
    }
    let wildcard_prefix = if text.starts_with("*.") { "*." } else { "" };
    let domain = &text[wildcard_prefix.len()..];
    match idna::domain_to_ascii(domain) {
        Ok(ascii_domain) if is_valid_domain(&ascii_domain) => {
            Ok(ServerName::new(&format!("{wildcard_prefix}{ascii_domain}")))
        }
        _ => Err(format!(
            "{text:?} is not a host name; write \"example.com\" or \"*.example.com\", without scheme, port or path"
        )),
    }
}

fn is_valid_domain(domain: &str) -> bool {
    let without_final_dot = domain.strip_suffix('.').unwrap_or(domain);
    domain.len() <= MAX_DOMAIN_LENGTH && without_final_dot.split('.').all(is_valid_label)
}

fn is_valid_label(label: &str) -> bool {
    (1..=MAX_LABEL_LENGTH).contains(&label.len())
        && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Parses the value of an HTTP header. `""` is returned as it is, and means that the header is left out.
pub fn header_value(value: &DeValue) -> ParseResult<String> {
    let text = string(value)?.trim();
    if text.chars().any(|character| character.is_control() && character != '\t') {
        return Err("a header cannot hold a line break or a control character; write it on one line".into());
    }
    Ok(text.to_owned())
}

/// Parses the path of a file under the document root, and returns it with a leading slash. `""` gives None.
pub fn page_path(value: &DeValue) -> ParseResult<Option<String>> {
    let Some(text) = optional_string(value)? else { return Ok(None) };
    let relative_path = text.strip_prefix('/').unwrap_or(&text);
    if relative_path.split('/').any(|segment| matches!(segment, "" | "." | "..")) {
        return Err(format!("{text:?} does not name a file under document_root; write a path such as \"/index.html\""));
    }
    Ok(Some(format!("/{relative_path}")))
}

/// Returns the TOML type of `value` with its article, such as "an integer".
fn describe_type(value: &DeValue) -> String {
    let article = if value.is_integer() || value.is_array() { "an" } else { "a" };
    format!("{article} {}", value.type_str())
}
