//! Extracts certificates and private keys from files in PEM, DER or PKCS#7 format.
//!
//! Certificate authorities and tools write these files in many slightly different ways, so the parser is tolerant. Its
//! errors are shown to the operator after the file's name, which is why they call the file "it". Buffers that can hold
//! a private key must be zeroed when they are dropped.

use anyhow::{Error, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use taberna_ipc::text;
use zeroize::Zeroizing;

use super::der::{self, DerContents};

const SWAPPED_FILES_HINT: &str = "check that cert and key are not swapped";
const ENCRYPTED_KEY_ERROR: &str = "it is encrypted; remove the passphrase: openssl pkey -in OLD -out NEW";

const BEGIN_MARKER: &str = "-----BEGIN";
const BYTE_ORDER_MARK: char = '\u{feff}';
/// The labels of unencrypted keys in PKCS#8, SEC1 and PKCS#1 format.
const PRIVATE_KEY_LABELS: [&str; 3] = ["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"];

/// The part of a PEM file from a BEGIN line to its END line (RFC 7468).
struct PemBlock {
    /// The words after BEGIN, such as `CERTIFICATE`.
    label: String,
    /// The block's contents, decoded from base64.
    der: Zeroizing<Vec<u8>>,
}

/// Returns all the certificates in `file`, each in DER. It is an error if there are none.
pub fn extract_certificates(file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let is_der = der::identify(file).is_some();
    if is_der { certificates_from_der(file) } else { certificates_from_pem(file) }
}

/// Returns the first private key in `file`, in DER.
pub fn extract_private_key(file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    match der::identify(file) {
        None => private_key_from_pem(file),
        Some(DerContents::PrivateKey) => Ok(Zeroizing::new(der::first_element(file).to_vec())),
        Some(DerContents::EncryptedPrivateKey) => bail!(ENCRYPTED_KEY_ERROR),
        Some(DerContents::Certificates(_)) => bail!("it is a certificate, not a key; {SWAPPED_FILES_HINT}"),
        Some(DerContents::Pkcs12) => Err(pkcs12_error()),
        Some(DerContents::Unknown) => Err(unknown_contents_error()),
    }
}

fn certificates_from_der(bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    match der::identify(bytes) {
        Some(DerContents::Certificates(certificates)) if !certificates.is_empty() => {
            Ok(certificates.into_iter().map(<[u8]>::to_vec).collect())
        }
        Some(DerContents::PrivateKey | DerContents::EncryptedPrivateKey) => {
            bail!("it is a key, not a certificate; {SWAPPED_FILES_HINT}")
        }
        Some(DerContents::Pkcs12) => Err(pkcs12_error()),
        _ => Err(unknown_contents_error()),
    }
}

fn certificates_from_pem(file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let blocks = parse_blocks(&normalize_pem(file)?)?;
    let mut certificates = Vec::new();
    for block in &blocks {
        match block.label.as_str() {
            // Some certificate authorities put a PKCS#7 bundle under this label.
            "CERTIFICATE" | "X509 CERTIFICATE" => match certificates_from_der(&block.der) {
                Ok(contained) => certificates.extend(contained),
                // The block is kept, so that the X.509 parser later reports which certificate is damaged.
                Err(_) => certificates.push(block.der.to_vec()),
            },
            "TRUSTED CERTIFICATE" => certificates.push(der::first_element(&block.der).to_vec()),
            "PKCS7" | "CMS" | "PKCS #7 SIGNED DATA" => certificates.extend(certificates_from_der(&block.der)?),
            _ => {}
        }
    }
    if !certificates.is_empty() {
        return Ok(certificates);
    }
    if blocks.iter().any(|block| block.label.ends_with("CERTIFICATE REQUEST")) {
        bail!("it is a request for a certificate; name the certificate that the authority sent in answer");
    }
    bail!("it has no BEGIN CERTIFICATE block; {SWAPPED_FILES_HINT}")
}

fn private_key_from_pem(file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    let pem = normalize_pem(file)?;
    // An encrypted key has its own label in PKCS#8, and a `Proc-Type` header in OpenSSL's older format.
    if pem.contains("BEGIN ENCRYPTED PRIVATE KEY") || pem.contains("Proc-Type: 4,ENCRYPTED") {
        bail!(ENCRYPTED_KEY_ERROR);
    }
    for block in parse_blocks(&pem)? {
        if PRIVATE_KEY_LABELS.contains(&block.label.as_str()) {
            return Ok(block.der);
        }
    }
    bail!("it has no BEGIN PRIVATE KEY block; {SWAPPED_FILES_HINT}")
}

/// Decodes a PEM file as text. In the result, each BEGIN marker starts a line, and no line has white space around it.
fn normalize_pem(file: &[u8]) -> Result<Zeroizing<String>> {
    ensure!(!file.is_empty(), "it is empty; if it is being renewed, reload when that is done");
    let pem = Zeroizing::new(match text::decode(file) {
        Ok(decoded) => decoded,
        // Between the blocks, some programs write names in a legacy code page. The blocks themselves are ASCII.
        Err(_) => String::from_utf8_lossy(file).replace('\r', "\n"),
    });
    ensure!(
        pem.contains(BEGIN_MARKER),
        "it is not PEM or DER; name a file with a line such as -----BEGIN CERTIFICATE-----"
    );

    let is_padding = |character: char| character.is_whitespace() || character == BYTE_ORDER_MARK;
    // Each line gets two newlines. The buffer must not grow, because the old buffer would be freed with the key in it.
    let mut normalized = Zeroizing::new(String::with_capacity(pem.len() + 2 * pem.lines().count()));
    for line in pem.lines() {
        // `cat a.pem b.pem` puts an END marker and a BEGIN marker on one line if `a.pem` has no final newline.
        let marker_offset = line.find(BEGIN_MARKER).unwrap_or(line.len());
        let (before_marker, from_marker) = line.split_at(marker_offset);
        for part in [before_marker, from_marker] {
            normalized.push_str(part.trim_matches(is_padding));
            normalized.push('\n');
        }
    }
    Ok(normalized)
}

/// Parses all the blocks in the result of [`normalize_pem`]. Text between the blocks is ignored.
fn parse_blocks(pem: &str) -> Result<Vec<PemBlock>> {
    let mut blocks = Vec::new();
    // This buffer is large enough for any block. If it had to grow, it would leave a copy of a key in freed memory.
    let mut base64 = Zeroizing::new(String::with_capacity(pem.len()));
    let mut lines = pem.lines();
    while let Some(line) = lines.next() {
        // A truncated marker, or an END marker outside a block, must be reported as damage and not skipped.
        let looks_like_marker = line.starts_with("-----B") || line.starts_with("-----E");
        if !looks_like_marker {
            continue;
        }
        let label = label_of_begin_line(line).ok_or_else(damaged_block_error)?;
        base64.clear();
        read_block_body(&mut lines, label, &mut base64)?;
        let der = STANDARD.decode(&*base64).map_err(|_| damaged_block_error())?;
        blocks.push(PemBlock { label: label.to_owned(), der: Zeroizing::new(der) });
    }
    Ok(blocks)
}

fn label_of_begin_line(line: &str) -> Option<&str> {
    line.strip_prefix("-----BEGIN ")?.strip_suffix("-----")
}

/// Consumes `lines` up to and including the END line for `label`, and appends the block's base64 text to `base64`.
fn read_block_body(lines: &mut std::str::Lines, label: &str, base64: &mut String) -> Result<()> {
    let end_line = format!("-----END {label}-----");
    for line in lines {
        if line == end_line {
            return Ok(());
        }
        // An encrypted key in OpenSSL's older format has headers, such as `Proc-Type: 4,ENCRYPTED`.
        let is_header = line.contains(':');
        if !is_header {
            base64.extend(line.split_whitespace());
        }
    }
    Err(damaged_block_error())
}

fn damaged_block_error() -> Error {
    anyhow!("a PEM block is cut short or damaged; if it is being renewed, reload when that is done")
}

fn pkcs12_error() -> Error {
    anyhow!(
        "it is PKCS#12 (.pfx or .p12); convert it with: openssl pkcs12 -in FILE -nodes -out site.pem, and name that as cert and as key"
    )
}

fn unknown_contents_error() -> Error {
    anyhow!("it is cut short, or holds no certificate or key; if it is being renewed, reload when that is done")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TWO_BLOCKS: &str = "-----BEGIN CERTIFICATE-----\nAAEC\nAw==\n-----END CERTIFICATE-----\n-----BEGIN CERTIFICATE-----\nBAU=\n-----END CERTIFICATE-----";

    #[test]
    fn white_space_joined_markers_and_latin1_comments_change_nothing() {
        let with_white_space = TWO_BLOCKS.replace('\n', " \t\r\n  ").into_bytes();
        let with_joined_markers = TWO_BLOCKS.replace("-\n-", "--").into_bytes();
        let with_latin1_comment = [b"subject=Caf\xe9\r\n", TWO_BLOCKS.as_bytes()].concat();
        for file in [with_white_space, with_joined_markers, with_latin1_comment] {
            assert_eq!(extract_certificates(&file).unwrap(), [vec![0, 1, 2, 3], vec![4, 5]]);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn a_file_cut_inside_a_block_is_refused(length in 0..TWO_BLOCKS.len()) {
            let first_block_end = TWO_BLOCKS.find("\n-----BEGIN").unwrap();
            let is_between_blocks = (first_block_end..=first_block_end + "\n-----".len()).contains(&length);
            prop_assert_eq!(extract_certificates(&TWO_BLOCKS.as_bytes()[..length]).is_ok(), is_between_blocks);
        }
    }
}
