//! The answer to someone who has typed `http://` for the TLS port.

pub const USE_HTTPS: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: 56\r\nConnection: close\r\n\r\n\
                               This port speaks HTTPS. Start the address with https://\n";

/// A TLS record starts with a small number.
pub fn may_be_http(start: &[u8]) -> bool {
    start.first().is_some_and(u8::is_ascii_uppercase)
}
