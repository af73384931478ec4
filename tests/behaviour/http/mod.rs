mod commands;
pub mod dictionaries;
mod digests;
mod early_hints;
mod encodings;
mod freshness;
mod malformed_h1;
mod malformed_h2;
mod malformed_h3;
mod priorities;
mod qpack;
mod ranges;
#[path = "slow_disk.rs"]
mod slow_disk_as_root;
mod validators;

use std::io::{Read, Write};
use std::time::Duration;

pub fn encode(coding: &str, bytes: &[u8]) -> Vec<u8> {
    let mut encoded = Vec::new();
    match coding {
        "br" => brotli::CompressorWriter::new(&mut encoded, 4096, 5, 20).write_all(bytes),
        "zstd" => zstd::stream::copy_encode(bytes, &mut encoded, 3),
        _ => flate2::write::GzEncoder::new(&mut encoded, flate2::Compression::fast()).write_all(bytes),
    }
    .unwrap();
    encoded
}

pub fn decode(response: &taberna_tests::Response) -> Vec<u8> {
    let mut body = &response.body[..];
    let mut decoded = Vec::new();
    match &*response.header("content-encoding") {
        "br" => brotli::Decompressor::new(body, 4096).read_to_end(&mut decoded),
        "zstd" => zstd::Decoder::new(body).unwrap().read_to_end(&mut decoded),
        "gzip" => flate2::read::GzDecoder::new(body).read_to_end(&mut decoded),
        _ => body.read_to_end(&mut decoded),
    }
    .unwrap();
    decoded
}

/// The contract's own interval: a request that starts this long after a change sees it.
pub fn let_a_millisecond_pass() {
    std::thread::sleep(Duration::from_millis(1));
}
