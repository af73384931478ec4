//! Certificates and keys out of PEM files.

use anyhow::{Result, anyhow, bail, ensure};
use rustls::pki_types::pem::{PemObject, SectionKind};
use taberna_worker::text;
use zeroize::Zeroizing;

/// Every certificate, as DER.
pub fn certificates(file: &[u8]) -> Result<Vec<Vec<u8>>> {
    let found = sections(&tidy(file)?, &[SectionKind::Certificate])?;
    ensure!(!found.is_empty(), "it has no BEGIN CERTIFICATE block; check that cert and key are not swapped");
    Ok(found.iter().map(|der| der.to_vec()).collect())
}

/// The first key, as DER.
pub fn key(file: &[u8]) -> Result<Zeroizing<Vec<u8>>> {
    let text = tidy(file)?;
    if text.contains("BEGIN ENCRYPTED PRIVATE KEY") || text.contains("Proc-Type: 4,ENCRYPTED") {
        bail!("it is encrypted; remove the passphrase: openssl pkey -in OLD -out NEW");
    }
    let found = sections(&text, &[SectionKind::PrivateKey, SectionKind::EcPrivateKey, SectionKind::RsaPrivateKey])?;
    found
        .into_iter()
        .next()
        .ok_or_else(|| anyhow!("it has no BEGIN PRIVATE KEY block; check that cert and key are not swapped"))
}

/// The text with each marker on a line of its own, and nothing round it.
fn tidy(file: &[u8]) -> Result<Zeroizing<String>> {
    ensure!(!file.is_empty(), "it is empty; if it is being renewed, reload when that is done");
    // Outside the blocks, exporters write names in whatever code page they have.
    let text = Zeroizing::new(text::decode(file).unwrap_or_else(|_| String::from_utf8_lossy(file).replace('\r', "\n")));
    ensure!(
        text.contains("-----BEGIN"),
        "it is not PEM; if it is DER, convert it with openssl x509 (or pkey) -inform der"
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

fn sections(text: &str, wanted: &[SectionKind]) -> Result<Vec<Zeroizing<Vec<u8>>>> {
    let damaged = || anyhow!("a PEM block is cut short or damaged; if it is being renewed, reload when that is done");
    let markers = |start: &str| {
        text.lines()
            .filter(|line| line.starts_with(start) && line.len() > start.len() && line.ends_with("-----"))
            .count()
    };
    let dashed = text.lines().filter(|line| line.starts_with("-----B") || line.starts_with("-----E")).count();
    if markers("-----BEGIN ") != markers("-----END ") || dashed != 2 * markers("-----END ") {
        return Err(damaged());
    }
    let mut found = Vec::new();
    let text = Zeroizing::new(text.lines().filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n"));
    for section in <(SectionKind, Vec<u8>)>::pem_slice_iter(text.as_bytes()) {
        let (kind, der) = section.map_err(|_| damaged())?;
        found.extend(Some(Zeroizing::new(der)).filter(|_| wanted.contains(&kind)));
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
