//! Puts certificates in the order in which a TLS server sends them, and detects a missing intermediate.
//!
//! A certificate's issuer is found by comparing names. No signature is verified here.

use anyhow::{Context, Result, bail};
use x509_parser::prelude::{FromDer, X509Certificate};

/// A leaf certificate and the other certificates that came with it. The leaf is first, and each certificate is followed
/// by its issuer, if that is present.
pub struct Chain<'a> {
    /// There is always at least the leaf.
    certificates: Vec<ParsedCertificate<'a>>,
}

struct ParsedCertificate<'a> {
    der: &'a [u8],
    x509: X509Certificate<'a>,
}

impl<'a> Chain<'a> {
    /// Builds the chain for the certificate that has `public_key`, which is a SubjectPublicKeyInfo in DER.
    ///
    /// `ders` may be in any order, as they are in a PKCS#7 bundle. Duplicates are removed, and all other certificates
    /// are kept, even those that are unrelated to the leaf.
    pub fn new(ders: &'a [Vec<u8>], public_key: &[u8]) -> Result<Self> {
        let mut remaining = parse_distinct(ders)?;
        let leaf_index = remaining
            .iter()
            .position(|certificate| certificate.x509.public_key().raw == public_key)
            .context("the key does not match the certificate; use the key that the certificate was issued for")?;

        let mut certificates = vec![remaining.remove(leaf_index)];
        while !remaining.is_empty() {
            let last = &certificates[certificates.len() - 1];
            let issuer_index = remaining.iter().position(|candidate| candidate.is_issuer_of(last));
            // If the issuer is not present, the chain continues with the first certificate that is left.
            let next_index = issuer_index.unwrap_or(0);
            certificates.push(remaining.remove(next_index));
        }
        Ok(Self { certificates })
    }

    pub fn leaf(&self) -> &X509Certificate<'a> {
        &self.certificates[0].x509
    }

    /// Returns a copy of each certificate in DER, with the leaf first.
    pub fn to_ders(&self) -> Vec<Vec<u8>> {
        self.certificates.iter().map(|certificate| certificate.der.to_vec()).collect()
    }

    /// Returns the name of an issuer that should be in the chain, but is not.
    ///
    /// The leaf's issuer must be present. After that, the chain may end at any intermediate, because clients have the
    /// root certificates. But if the chain has a root, and has a gap before its first root, an intermediate is missing.
    pub fn missing_issuer(&self) -> Option<String> {
        let gap_index = self.certificates.iter().position(|certificate| !self.has_issuer_of(certificate))?;
        let (before_gap, from_gap) = self.certificates.split_at(gap_index);

        let is_at_leaf = gap_index == 0;
        let has_root_before_gap = before_gap.iter().any(ParsedCertificate::is_root);
        let has_root_after_gap = from_gap.iter().any(ParsedCertificate::is_root);
        if is_at_leaf || (has_root_after_gap && !has_root_before_gap) {
            Some(self.certificates[gap_index].x509.issuer().to_string())
        } else {
            None
        }
    }

    fn has_issuer_of(&self, certificate: &ParsedCertificate) -> bool {
        self.certificates.iter().any(|candidate| candidate.is_issuer_of(certificate))
    }
}

impl ParsedCertificate<'_> {
    fn is_issuer_of(&self, other: &ParsedCertificate) -> bool {
        self.x509.subject().as_raw() == other.x509.issuer().as_raw()
    }

    /// Whether the certificate is its own issuer.
    fn is_root(&self) -> bool {
        self.is_issuer_of(self)
    }
}

/// Parses all the certificates, and keeps only the first of several identical ones.
fn parse_distinct(ders: &[Vec<u8>]) -> Result<Vec<ParsedCertificate<'_>>> {
    let mut certificates: Vec<ParsedCertificate> = Vec::new();
    for (number, der) in (1..).zip(ders) {
        let Ok((_, x509)) = X509Certificate::from_der(der) else {
            bail!("certificate {number} of the chain is damaged; get a fresh copy");
        };
        let is_duplicate = certificates.iter().any(|earlier| earlier.der == der);
        if !is_duplicate {
            certificates.push(ParsedCertificate { der, x509 });
        }
    }
    Ok(certificates)
}
