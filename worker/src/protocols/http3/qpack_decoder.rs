//! The QPACK decoder of one HTTP/3 connection (RFC 9204 §2.2). It fills the dynamic table from the client's encoder
//! stream, decodes the field sections of requests, and collects the instructions for the server's decoder stream.
//!
//! Each time the connection's task runs, it must call [`QpackDecoder::read_encoder_stream`] before it starts new
//! requests, and [`QpackDecoder::take_instructions`] after that.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use h3::error::Code;
use quinn::RecvStream;

use super::head::{DecodedFields, SectionError};
use super::qpack::{DecoderInstructions, DynamicTable, SectionReader};

#[derive(Default)]
pub struct QpackDecoder {
    table: RefCell<DynamicTable>,
    /// This is None until the client has opened its encoder stream.
    encoder_stream: RefCell<Option<RecvStream>>,
    instructions: RefCell<DecoderInstructions>,
    /// Wakes the connection's task. It is None while that task is running, or has been woken already.
    connection_waker: Cell<Option<Waker>>,
}

impl QpackDecoder {
    /// Takes over the client's encoder stream. The caller must have read the stream's type from it.
    pub fn set_encoder_stream(&self, stream: RecvStream) {
        *self.encoder_stream.borrow_mut() = Some(stream);
        self.wake_connection_task();
    }

    /// Applies all that has arrived on the encoder stream to the table, without waiting. An error is the code to close
    /// the connection with.
    pub fn read_encoder_stream(&self, context: &mut Context) -> Result<(), Code> {
        const IN_ORDER: bool = true;
        // The connection's task is running, and will take new instructions before it sleeps. So it needs no waking.
        self.connection_waker.set(None);
        let mut encoder_stream = self.encoder_stream.borrow_mut();
        let Some(stream) = encoder_stream.as_mut() else { return Ok(()) };
        let mut table = self.table.borrow_mut();
        while let Poll::Ready(result) = pin!(stream.read_chunk(usize::MAX, IN_ORDER)).poll(context) {
            // The encoder stream must stay open for as long as the connection (RFC 9204 §4.2).
            let Ok(Some(chunk)) = result else { return Err(Code::H3_CLOSED_CRITICAL_STREAM) };
            table.feed(&chunk.bytes)?;
        }
        Ok(())
    }

    /// Appends the instructions for the server's decoder stream to `output`. The task is woken when there are more.
    pub fn take_instructions(&self, context: &mut Context, output: &mut Vec<u8>) {
        let insert_count = self.table.borrow().insert_count();
        self.instructions.borrow_mut().drain_into(insert_count, output);
        self.connection_waker.set(Some(context.waker().clone()));
    }

    /// Decodes a field section that arrived on this stream. `max_size` limits its size after decoding.
    ///
    /// After an error, the section is not acknowledged, so the caller must call [`Self::cancel_stream`].
    pub fn decode(&self, stream_id: u64, encoded: &[u8], max_size: usize) -> Result<DecodedFields, SectionError> {
        let table = self.table.borrow();
        let section = SectionReader::new(encoded, &table)?;
        let required_insert_count = section.required_insert_count;
        // The server's SETTINGS allow no blocked streams, so a section must not need entries that have not arrived.
        if required_insert_count > table.insert_count() {
            return Err(SectionError::DecompressionFailed);
        }
        let fields = DecodedFields::decode(section, &table, max_size)?;
        if required_insert_count > 0 {
            self.instructions.borrow_mut().acknowledge_section(stream_id, required_insert_count);
            self.wake_connection_task();
        }
        Ok(fields)
    }

    /// Tells the client's encoder that no further field section of this stream will be read.
    pub fn cancel_stream(&self, stream_id: u64) {
        self.instructions.borrow_mut().cancel_stream(stream_id);
        self.wake_connection_task();
    }

    fn wake_connection_task(&self) {
        if let Some(waker) = self.connection_waker.take() {
            waker.wake();
        }
    }
}
