//! Recognizes what a DER file contains, and extracts the certificates from a PKCS#7 bundle.
//!
//! DER is the binary encoding of ASN.1 (ITU-T X.690). Each element in it is a tag, a length and the contents. This
//! module reads only the outer elements of a file, so it does not show that a certificate or a key is valid.

use x509_parser::asn1_rs::{Any, Class, FromBer, FromDer, Tag};

// These are the bytes with which the elements of three types begin.
const INTEGER_TAG: u8 = 0x02;
const OBJECT_IDENTIFIER_TAG: u8 = 0x06;
const SEQUENCE_TAG: u8 = 0x30;

/// A first length byte below this value is the length itself (X.690 §8.1.3).
const MIN_LONG_FORM_LENGTH_BYTE: u8 = 0x80;
/// This length byte means that the length is not stated (X.690 §8.1.3.6). BER allows that, and DER does not.
const INDEFINITE_LENGTH: u8 = 0x80;
/// The outer SEQUENCE of a PKCS#12 file begins with the one-byte INTEGER 3, which is its version, and then another
/// SEQUENCE (RFC 7292 §4).
const PKCS12_PREFIX: [u8; 4] = [INTEGER_TAG, 1, 3, SEQUENCE_TAG];

/// What a DER file contains.
#[derive(Debug, PartialEq)]
pub enum DerContents<'a> {
    /// The certificates of a file that has one or more of them in a row, or those of a PKCS#7 bundle. In a bundle, they
    /// are in no particular order.
    Certificates(Vec<&'a [u8]>),
    PrivateKey,
    EncryptedPrivateKey,
    Pkcs12,
    /// The file begins like DER, but it is truncated or contains something else.
    Unknown,
}

/// One ASN.1 element.
struct Element<'a> {
    /// All bytes of the element, including its tag and its length.
    encoded: &'a [u8],
    /// The element's tag and class, and in `data` its contents.
    parsed: Any<'a>,
}

/// Returns what `file` contains, or None if it is not DER and so may be text.
pub fn identify(file: &[u8]) -> Option<DerContents<'_>> {
    let fields = outer_sequence_contents(file)?;
    if fields.starts_with(&PKCS12_PREFIX) {
        return Some(DerContents::Pkcs12);
    }
    let first_tags: Vec<Tag> = elements(fields).take(3).map(|element| element.parsed.tag()).collect();
    let contents = match first_tags[..] {
        // PKCS#8, SEC1 and PKCS#1 keys all begin with a version number.
        [Tag::Integer, _, ..] => DerContents::PrivateKey,
        // An encrypted key is an algorithm and the encrypted data (RFC 5958 §3).
        [Tag::Sequence, Tag::OctetString] => DerContents::EncryptedPrivateKey,
        // A certificate is the signed data, an algorithm and the signature (RFC 5280 §4.1).
        [Tag::Sequence, Tag::Sequence, Tag::BitString] => DerContents::Certificates(split_elements(file)),
        // A PKCS#7 bundle begins with its content type.
        [Tag::Oid, ..] => match certificates_in_bundle(fields) {
            Some(certificates) => DerContents::Certificates(certificates),
            None => DerContents::Unknown,
        },
        _ => DerContents::Unknown,
    };
    Some(contents)
}

/// Returns the first element of `der` without whatever follows it, or all of `der` if it cannot be parsed.
///
/// This removes the trust settings that OpenSSL puts after the certificate in a `TRUSTED CERTIFICATE` block.
pub fn first_element(der: &[u8]) -> &[u8] {
    match elements(der).next() {
        Some(element) => element.encoded,
        None => der,
    }
}

/// Returns the contents of the SEQUENCE with which a DER file begins. They are empty if the SEQUENCE is truncated or
/// malformed. Returns None if the file does not begin like DER.
fn outer_sequence_contents(file: &[u8]) -> Option<&[u8]> {
    let [SEQUENCE_TAG, length_byte, after_length_byte @ ..] = file else { return None };
    // The tag of a SEQUENCE is also the character `0`, so a text file can begin with it. But text does not continue
    // with a length in the long form, or with the tag and length of a short INTEGER or OBJECT IDENTIFIER.
    let has_long_form_length = *length_byte >= MIN_LONG_FORM_LENGTH_BYTE;
    let has_short_first_field = matches!(after_length_byte, [INTEGER_TAG | OBJECT_IDENTIFIER_TAG, 1..=9, ..]);
    if !has_long_form_length && !has_short_first_field {
        return None;
    }
    // Some programs export a bundle in BER, without a length.
    if *length_byte == INDEFINITE_LENGTH {
        return Some(after_length_byte);
    }
    match Any::from_der(file) {
        Ok((_, sequence)) => Some(sequence.data),
        Err(_) => Some(&[]),
    }
}

/// Returns the certificates of a PKCS#7 bundle, given the fields of its ContentInfo.
///
/// The field `[0]` of ContentInfo contains a SignedData (RFC 5652 §3), and the field `[0]` of that contains the
/// certificates (RFC 5652 §5.1).
fn certificates_in_bundle(content_info_fields: &[u8]) -> Option<Vec<&[u8]>> {
    let content = field_with_context_tag_0(content_info_fields)?;
    let signed_data = elements(content).next()?;
    let certificates = field_with_context_tag_0(signed_data.parsed.data)?;
    Some(split_elements(certificates))
}

/// Returns the contents of the first field that has the context-specific tag `[0]`.
fn field_with_context_tag_0(fields: &[u8]) -> Option<&[u8]> {
    for Element { parsed, .. } in elements(fields) {
        if parsed.class() == Class::ContextSpecific && parsed.tag() == Tag(0) {
            return Some(parsed.data);
        }
    }
    None
}

/// Returns all the bytes of each element in `bytes`.
fn split_elements(bytes: &[u8]) -> Vec<&[u8]> {
    elements(bytes).map(|element| element.encoded).collect()
}

/// Iterates over the elements that follow one another in `bytes`, and stops at the first one that cannot be parsed. It
/// accepts BER too.
fn elements(bytes: &[u8]) -> impl Iterator<Item = Element<'_>> {
    let mut remaining = bytes;
    std::iter::from_fn(move || {
        let (after_element, parsed) = Any::from_ber(remaining).ok()?;
        let encoded = &remaining[..remaining.len() - after_element.len()];
        remaining = &remaining[encoded.len()..];
        Some(Element { encoded, parsed })
    })
}
