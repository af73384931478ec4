//! Telling DER files apart by their outline, and taking the certificates out of a PKCS#7 bundle.

use x509_parser::asn1_rs::{Any, Class, FromDer, Tag};

#[derive(Debug, PartialEq)]
pub enum Contents<'a> {
    /// As `cat` joins them, or in no order from a bundle.
    Certificates(Vec<&'a [u8]>),
    Key,
    EncryptedKey,
    Pkcs12,
    /// It starts like DER, and is cut short or is something else.
    Other,
}

/// None for text. No text file starts with a SEQUENCE whose first element is one of these.
pub fn identify(file: &[u8]) -> Option<Contents<'_>> {
    let [0x30, length, rest @ ..] = file else { return None };
    if !(*length >= 0x80 || matches!(rest, [0x02 | 0x06, 0x01..=0x09, ..])) {
        return None;
    }
    // Some exporters leave a bundle's length open, which is BER.
    let outline = if *length == 0x80 { rest } else { Any::from_der(file).map_or(&[][..], |(_, whole)| whole.data) };
    let tags: Vec<Tag> = elements(outline).take(3).map(|(_, element)| element.tag()).collect();
    Some(match (&tags[..], outline) {
        (_, [0x02, 0x01, 0x03, 0x30, ..]) => Contents::Pkcs12,
        ([Tag::Integer, _, ..], _) => Contents::Key,
        ([Tag::Sequence, Tag::OctetString], _) => Contents::EncryptedKey,
        ([Tag::Sequence, Tag::Sequence, Tag::BitString], _) => {
            Contents::Certificates(elements(file).map(|(der, _)| der).collect())
        }
        ([Tag::Oid, ..], _) => in_bundle(outline).map_or(Contents::Other, Contents::Certificates),
        _ => Contents::Other,
    })
}

/// The first element, without the trust settings that OpenSSL puts behind a `TRUSTED CERTIFICATE`.
pub fn first_element(der: &[u8]) -> &[u8] {
    elements(der).next().map_or(der, |(first, _)| first)
}

/// RFC 5652 §3 and §5.1: ContentInfo has a `[0]` with SignedData, whose own `[0]` has the certificates.
fn in_bundle(content_info: &[u8]) -> Option<Vec<&[u8]>> {
    let first_context = |der| {
        let is_it = |element: &Any| element.class() == Class::ContextSpecific && element.tag() == Tag(0);
        elements(der).map(|(_, element)| element).find(is_it).map(|element| element.data)
    };
    let (_, signed_data) = elements(first_context(content_info)?).next()?;
    Some(elements(first_context(signed_data.data)?).map(|(der, _)| der).collect())
}

/// Each with its own bytes.
fn elements(mut der: &[u8]) -> impl Iterator<Item = (&[u8], Any<'_>)> {
    std::iter::from_fn(move || {
        let (rest, element) = <Any as x509_parser::asn1_rs::FromBer>::from_ber(der).ok()?;
        Some((der.split_off(..der.len() - rest.len())?, element))
    })
}
