//! Compresses the TLS Certificate message (RFC 8879). A keeper does this once for each chain, so that workers do not
//! have to do it in handshakes.
//!
//! Brotli and zstd use moderate levels. Their highest levels save only a few bytes on one chain, and cost seconds on a
//! server that has thousands of chains.

use std::io::{self, Write};

use brotli::enc::BrotliEncoderParams;
use taberna_ipc::settings::CertCompression;

const BROTLI_QUALITY: i32 = 4;
/// The base-2 logarithm of Brotli's window size, which makes that 64 KiB.
const BROTLI_WINDOW_BITS: i32 = 16;
const ZSTD_LEVEL: i32 = 7;

pub fn compress(algorithm: CertCompression, message: &[u8]) -> io::Result<Vec<u8>> {
    match algorithm {
        CertCompression::Brotli => compress_with_brotli(message),
        CertCompression::Zlib => compress_with_zlib(message),
        CertCompression::Zstd => zstd::bulk::compress(message, ZSTD_LEVEL),
    }
}

fn compress_with_brotli(mut message: &[u8]) -> io::Result<Vec<u8>> {
    let parameters = BrotliEncoderParams {
        quality: BROTLI_QUALITY,
        lgwin: BROTLI_WINDOW_BITS,
        size_hint: message.len(),
        ..Default::default()
    };
    let no_dictionary = &[];
    let mut compressed = Vec::new();
    crate::files::brotli_encoder::encode(&mut message, &mut compressed, &parameters, no_dictionary)?;
    Ok(compressed)
}

fn compress_with_zlib(message: &[u8]) -> io::Result<Vec<u8>> {
    let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::best());
    encoder.write_all(message)?;
    encoder.finish()
}
