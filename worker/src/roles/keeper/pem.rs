//! Certificates and keys out of the files that authorities and tools write: PEM, DER and PKCS#7.

use anyhow::{Error, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use taberna_ipc::text;
use zeroize::Zeroizing;

use super::der::{self, Contents};

const SWAPPED: &str = "check that cert and key are not swapped";
const ENCRYPTED: &str = "it is encrypted; remove the passphrase: openssl pkey -in OLD -out NEW";

/// What stands between a BEGIN and an END line.
struct Block {
    label: String,
    der: Zeroizing<Vec<u8>>,
}

/// Every certificate, as DER.
pub fn certificates(file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let in_der = |der: &[u8]| match der::identify(der) {
        Some(Contents::Certificates(found)) if !found.is_empty() => Ok(found.into_iter().map(<[u8]>::to_vec).collect()),
        Some(Contents::Key | Contents::EncryptedKey) => Err(anyhow!("it is a key, not a certificate; {SWAPPED}")),
        other => Err(unusable(other)),
    };
    if der::identify(file).is_some() {
        return in_der(file);
    }
    let (blocks, mut found) = (blocks(&tidy(file)?)?, Vec::new());
    for Block { label, der } in &blocks {
        match &**label {
            // Some authorities give a bundle this label.
            "CERTIFICATE" | "X509 CERTIFICATE" => found.extend(in_der(der).unwrap_or_else(|_| vec![der.to_vec()])),
            "TRUSTED CERTIFICATE" => found.push(der::first_element(der).to_vec()),
            "PKCS7" | "CMS" | "PKCS #7 SIGNED DATA" => found.extend(in_der(der)?),
            _ => {}
        }
    }
    if found.is_empty() && blocks.iter().any(|block| block.label.ends_with("CERTIFICATE REQUEST")) {
        bail!("it is a request for a certificate; name the certificate that the authority sent in answer");
    }
    ensure!(!found.is_empty(), "it has no BEGIN CERTIFICATE block; {SWAPPED}");
    Ok(found)
}

/// The first key, as DER.
pub fn key(file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    match der::identify(file) {
        None => {}
        Some(Contents::Key) => return Ok(der::first_element(file).to_vec().into()),
        Some(Contents::EncryptedKey) => bail!(ENCRYPTED),
        Some(Contents::Certificates(_)) => bail!("it is a certificate, not a key; {SWAPPED}"),
        other => return Err(unusable(other)),
    }
    let text = tidy(file)?;
    ensure!(!text.contains("BEGIN ENCRYPTED PRIVATE KEY") && !text.contains("Proc-Type: 4,ENCRYPTED"), ENCRYPTED);
    let is_key = |block: &Block| ["PRIVATE KEY", "EC PRIVATE KEY", "RSA PRIVATE KEY"].contains(&&*block.label);
    let found = blocks(&text)?.into_iter().find(is_key);
    found.map(|block| block.der).ok_or_else(|| anyhow!("it has no BEGIN PRIVATE KEY block; {SWAPPED}"))
}

fn unusable(contents: Option<Contents>) -> Error {
    match contents {
        Some(Contents::Pkcs12) => anyhow!(
            "it is PKCS#12 (.pfx or .p12); convert it with: openssl pkcs12 -in FILE -nodes -out site.pem, and name that as cert and as key"
        ),
        _ => {
            anyhow!("it is cut short, or holds no certificate or key; if it is being renewed, reload when that is done")
        }
    }
}

/// The text with each marker on a line of its own, and nothing round it.
fn tidy(file: &[u8]) -> Result<Zeroizing<String>> {
    ensure!(!file.is_empty(), "it is empty; if it is being renewed, reload when that is done");
    // Outside the blocks, exporters write names in whatever code page they have.
    let text = Zeroizing::new(text::decode(file).unwrap_or_else(|_| String::from_utf8_lossy(file).replace('\r', "\n")));
    ensure!(
        text.contains("-----BEGIN"),
        "it is not PEM or DER; name a file with a line such as -----BEGIN CERTIFICATE-----"
    );
    let mut tidied = Zeroizing::new(String::with_capacity(text.len() + 64));
    // `cat` joins two markers where the first file lacks its last newline.
    for line in text.lines().flat_map(|line| split_before(line, "-----BEGIN")) {
        tidied.extend([line.trim_matches(|c: char| c.is_whitespace() || c == '\u{feff}'), "\n"]);
    }
    Ok(tidied)
}

fn split_before<'a>(line: &'a str, marker: &str) -> [&'a str; 2] {
    line.split_at(line.find(marker).unwrap_or(line.len())).into()
}

fn blocks(text: &str) -> Result<Vec<Block>> {
    let damaged = || anyhow!("a PEM block is cut short or damaged; if it is being renewed, reload when that is done");
    let (mut found, mut lines) = (Vec::new(), text.lines());
    // It never grows, which would leave a copy of a key behind.
    let mut encoded = Zeroizing::new(String::with_capacity(text.len()));
    while let Some(begin) = lines.find(|line| line.starts_with("-----B") || line.starts_with("-----E")) {
        let label =
            begin.strip_prefix("-----BEGIN ").and_then(|rest| rest.strip_suffix("-----")).ok_or_else(damaged)?;
        encoded.clear();
        loop {
            match lines.next().ok_or_else(damaged)? {
                end if end == format!("-----END {label}-----") => break,
                // The headers of a key that is encrypted in the old way.
                line if line.contains(':') => {}
                line => encoded.extend(line.split_whitespace()),
            }
        }
        found.push(Block { label: label.to_owned(), der: STANDARD.decode(&*encoded).map_err(|_| damaged())?.into() });
    }
    Ok(found)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const TWO: &str = "-----BEGIN CERTIFICATE-----\nAAEC\nAw==\n-----END CERTIFICATE-----\n-----BEGIN CERTIFICATE-----\nBAU=\n-----END CERTIFICATE-----";

    #[test]
    fn padding_joined_markers_and_foreign_comments_change_nothing() {
        let latin1 = [b"subject=Caf\xe9\r\n", TWO.as_bytes()].concat();
        for file in [TWO.replace('\n', " \t\r\n  ").into_bytes(), TWO.replace("-\n-", "--").into_bytes(), latin1] {
            assert_eq!(certificates(&file).unwrap(), [vec![0, 1, 2, 3], vec![4, 5]]);
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_file_cut_inside_a_block_is_refused(cut in 0..TWO.len()) {
            let first_end = TWO.find("\n-----BEGIN").unwrap();
            let between_blocks = (first_end..=first_end + "\n-----".len()).contains(&cut);
            prop_assert_eq!(certificates(&TWO.as_bytes()[..cut]).is_ok(), between_blocks);
        }
    }
}
