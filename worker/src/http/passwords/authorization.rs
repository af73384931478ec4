//! Parses the `Authorization` field of HTTP Basic authentication (RFC 7617 §2).

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::header::{AUTHORIZATION, HeaderMap};
use zeroize::Zeroizing;

use crate::http::fields::{single_value, split_once};

const MAX_FIELD_LENGTH: usize = 1024;

/// Returns the user name and the password, in that order. It returns None if the field is missing, repeated, too long
/// or malformed, or if it has another scheme.
pub fn parse_credentials(headers: &HeaderMap) -> Option<(Vec<u8>, Zeroizing<Vec<u8>>)> {
    let field = single_value(headers, AUTHORIZATION)?;
    if field.len() > MAX_FIELD_LENGTH {
        return None;
    }
    let (scheme, encoded) = split_once(field, b' ')?;
    if !scheme.eq_ignore_ascii_case(b"basic") {
        return None;
    }
    let decoded = Zeroizing::new(STANDARD.decode(encoded.trim_ascii()).ok()?);
    // bcrypt appends a NUL to a password and then repeats the whole, so it would accept `a\0a` for the password `a`.
    if decoded.contains(&0) {
        return None;
    }
    let (name, password) = split_once(&decoded, b':')?;
    Some((name.to_vec(), Zeroizing::new(password.to_vec())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::http::fields::header_map;

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn credentials_are_split_at_the_first_colon(
            name in "[a-zé ]{0,8}",
            password in "[a-zé: \0]{0,8}",
            scheme in "[bB][aA]sic +",
        ) {
            let field = format!("{scheme}{}", STANDARD.encode(format!("{name}:{password}")));
            let expected = if password.contains('\0') {
                None
            } else {
                Some((name.into_bytes(), Zeroizing::new(password.into_bytes())))
            };
            prop_assert_eq!(parse_credentials(&header_map(&[("authorization", &field)])), expected);
        }
    }
}
