//! Recognizes and answers plain HTTP on a TLS port. Such a request usually comes from a user who typed `http://` in
//! place of `https://`.

/// A complete HTTP response that explains the mistake. It is sent without TLS.
pub const USE_HTTPS_RESPONSE: &[u8] =
    b"HTTP/1.1 400 Bad Request\r\nContent-Type: text/plain\r\nContent-Length: 56\r\nConnection: close\r\n\r\n\
                               This port speaks HTTPS. Start the address with https://\n";

/// The reason for a failed handshake, for debug lines.
pub const NOT_TLS_REASON: &str = "the client does not speak TLS; it may have sent plain HTTP";

/// Returns whether a connection's first bytes could be an HTTP request.
///
/// An HTTP method begins with a capital letter. A TLS record begins with its content type, which is a smaller number.
pub fn may_be_http(first_bytes: &[u8]) -> bool {
    first_bytes.first().is_some_and(u8::is_ascii_uppercase)
}
