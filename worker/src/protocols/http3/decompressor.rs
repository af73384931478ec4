//! A connection's QPACK decoder at work: it reads the client's encoder stream, decodes sections,
//! and collects what the client must be told.
//!
//! Each time the connection's task runs, it must call [`Decompressor::read_encoder_stream`] before it starts requests,
//! and [`Decompressor::take_feedback`] after that.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use h3::error::Code;
use quinn::RecvStream;

use super::head::{Fields, SectionError};
use super::qpack::{DynamicTable, Feedback, Section};

#[derive(Default)]
pub struct Decompressor {
    table: RefCell<DynamicTable>,
    encoder_stream: RefCell<Option<RecvStream>>,
    feedback: RefCell<Feedback>,
    /// The connection's task. None while it is running, or has been woken.
    driver: Cell<Option<Waker>>,
}

impl Decompressor {
    /// The stream's type must have been read.
    pub fn set_encoder_stream(&self, stream: RecvStream) {
        self.encoder_stream.replace(Some(stream));
        self.wake_driver();
    }

    /// Takes in all that has arrived. An error is the code to close the connection with.
    pub fn read_encoder_stream(&self, context: &mut Context) -> Result<(), Code> {
        self.driver.set(None);
        let Some(stream) = &mut *self.encoder_stream.borrow_mut() else { return Ok(()) };
        let mut table = self.table.borrow_mut();
        while let Poll::Ready(chunk) = pin!(stream.read_chunk(usize::MAX, true)).poll(context) {
            let Ok(Some(chunk)) = chunk else { return Err(Code::H3_CLOSED_CRITICAL_STREAM) };
            table.feed(&chunk.bytes)?;
        }
        Ok(())
    }

    /// Appends the instructions for our decoder stream to `out`. The task is woken when there are more.
    pub fn take_feedback(&self, context: &mut Context, out: &mut Vec<u8>) {
        self.feedback.borrow_mut().take(self.table.borrow().insert_count(), out);
        self.driver.set(Some(context.waker().clone()));
    }

    /// After an error, the stream must be cancelled.
    pub fn decode(&self, stream: u64, bytes: &[u8], max_size: usize) -> Result<Fields, SectionError> {
        let table = self.table.borrow();
        let section = Section::new(bytes, &table)?;
        let required_insert_count = section.required_insert_count;
        // Our settings allow no stream to wait for entries.
        if required_insert_count > table.insert_count() {
            return Err(SectionError::Undecodable);
        }
        let fields = Fields::decode(section, &table, max_size)?;
        if required_insert_count > 0 {
            self.feedback.borrow_mut().acknowledge(stream, required_insert_count);
            self.wake_driver();
        }
        Ok(fields)
    }

    /// Tells the client that no further section of the stream will be read.
    pub fn cancel(&self, stream: u64) {
        self.feedback.borrow_mut().cancel(stream);
        self.wake_driver();
    }

    fn wake_driver(&self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }
}
