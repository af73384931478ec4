//! A connection's QPACK decoder at work: it reads the client's encoder stream, has sections wait for the entries that
//! they need, and collects what the client must be told.
//!
//! Each time the connection's task runs, it must call [`Decompressor::read_encoder_stream`] before it starts requests,
//! and [`Decompressor::take_feedback`] after that.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use h3::error::Code;
use quinn::RecvStream;
use tokio::sync::Notify;

use super::head::{Fields, SectionError};
use super::qpack::{DynamicTable, Feedback, Section};

#[derive(Default)]
pub struct Decompressor {
    table: RefCell<DynamicTable>,
    encoder_stream: RefCell<Option<RecvStream>>,
    /// Notified when the table has grown, and at the close.
    changed: Notify,
    is_closed: Cell<bool>,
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
        let inserts_before = table.insert_count();
        while let Poll::Ready(chunk) = pin!(stream.read_chunk(usize::MAX, true)).poll(context) {
            let Ok(Some(chunk)) = chunk else { return Err(Code::H3_CLOSED_CRITICAL_STREAM) };
            table.feed(&chunk.bytes)?;
        }
        if table.insert_count() > inserts_before {
            self.changed.notify_waiters();
        }
        Ok(())
    }

    /// Appends the instructions for our decoder stream to `out`. The task is woken when there are more.
    pub fn take_feedback(&self, context: &mut Context, out: &mut Vec<u8>) {
        self.feedback.borrow_mut().take(self.table.borrow().insert_count(), out);
        self.driver.set(Some(context.waker().clone()));
    }

    /// It may wait for as long as the connection lasts. After an error, or if it is dropped, the stream must be cancelled.
    pub async fn decode(&self, stream: u64, mut bytes: Bytes, max_size: usize) -> Result<Fields, SectionError> {
        let required_insert_count = Section::new(&bytes, &self.table.borrow())?.required_insert_count;
        if self.insert_count() < required_insert_count {
            // A view would keep a whole run of datagrams in memory meanwhile.
            bytes = Bytes::copy_from_slice(&bytes);
            Box::pin(self.await_inserts(required_insert_count)).await?;
        }
        let table = self.table.borrow();
        let section = Section::new(&bytes, &table)?;
        // If the count has wrapped meanwhile, the client has evicted entries that the section needs.
        if section.required_insert_count != required_insert_count {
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

    /// Fails the sections that are waiting.
    pub fn close(&self) {
        self.is_closed.set(true);
        self.changed.notify_waiters();
    }

    async fn await_inserts(&self, count: u64) -> Result<(), SectionError> {
        while self.insert_count() < count {
            if self.is_closed.get() {
                return Err(SectionError::Undecodable);
            }
            self.changed.notified().await;
        }
        Ok(())
    }

    fn insert_count(&self) -> u64 {
        self.table.borrow().insert_count()
    }

    fn wake_driver(&self) {
        if let Some(driver) = self.driver.take() {
            driver.wake();
        }
    }
}
