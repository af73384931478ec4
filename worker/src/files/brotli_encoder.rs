//! The call into the brotli encoder, which takes more arguments than anyone needs.

use std::io::{self, Read, Write};

use brotli::enc::{BrotliEncoderParams, StandardAlloc};

/// `dictionary` may be empty.
pub fn encode(
    mut input: &mut dyn Read,
    mut output: &mut dyn Write,
    parameters: &BrotliEncoderParams,
    dictionary: &[u8],
) -> io::Result<()> {
    let encoded = brotli::BrotliCompressCustomIoCustomDict(
        &mut brotli::IoReaderWrapper(&mut input),
        &mut brotli::IoWriterWrapper(&mut output),
        &mut [0; 16 * 1024],
        &mut [0; 16 * 1024],
        parameters,
        StandardAlloc::default(),
        &mut |_, _, _, _| (),
        dictionary,
        io::ErrorKind::UnexpectedEof.into(),
    );
    encoded.map(drop)
}
