//! Wraps the one function of the brotli crate that takes a custom dictionary, and fills in its other arguments.

use std::io::{self, Read, Write};

use brotli::enc::{BrotliEncoderParams, StandardAlloc};

const BUFFER_SIZE: usize = 16 * 1024;

/// Compresses all of `input` into `output`. An empty `dictionary` gives ordinary Brotli.
pub fn encode(
    mut input: &mut dyn Read,
    mut output: &mut dyn Write,
    parameters: &BrotliEncoderParams,
    dictionary: &[u8],
) -> io::Result<()> {
    let mut input_buffer = [0; BUFFER_SIZE];
    let mut output_buffer = [0; BUFFER_SIZE];
    brotli::BrotliCompressCustomIoCustomDict(
        &mut brotli::IoReaderWrapper(&mut input),
        &mut brotli::IoWriterWrapper(&mut output),
        &mut input_buffer,
        &mut output_buffer,
        parameters,
        StandardAlloc::default(),
        // This is a callback for each meta-block, which we do not need.
        &mut |_, _, _, _| (),
        dictionary,
        io::ErrorKind::UnexpectedEof.into(),
    )?;
    Ok(())
}
