//! Accepts and reads the unidirectional streams that an HTTP/3 client opens (RFC 9114 §6.2, RFC 9204 §4.2).
//!
//! Each stream gets a task of its own, so that the connection's task need not poll these streams for every request. The
//! tasks end at the latest when the connection closes. The QPACK encoder stream does not stay with its task: once its
//! type is known, the connection's task reads it, because new requests may depend on it.

use std::cell::RefCell;
use std::rc::Rc;

use h3::error::Code;
use quinn::RecvStream;

use super::codes::stream_type::{CONTROL, PUSH, QPACK_DECODER, QPACK_ENCODER};
use super::codes::{REQUEST_ID_STEP, to_quic_code};
use super::control_frames::ControlStreamParser;
use super::qpack::DecoderStreamValidator;
use super::session::Session;
use crate::net::quic::varint::Varint;
use crate::protocols::requests::{self, MAX_CONCURRENT_STREAMS};
use crate::protocols::scheduler::PriorityChange;

/// The types of the *critical* streams that the client has opened so far. Those are the control stream and the two
/// QPACK streams. A client may open each of them only once, and must not close it.
type CriticalStreamTypes = Rc<RefCell<Vec<u64>>>;

/// Accepts streams until the connection closes.
pub async fn accept_all(session: Rc<Session>) {
    let opened_types = CriticalStreamTypes::default();
    while let Ok(stream) = session.connection.accept_uni().await {
        let task = Box::pin(read_stream(Rc::clone(&session), stream, Rc::clone(&opened_types)));
        requests::spawn_task(&session.activity, task);
    }
}

/// Reads one stream according to its type, and closes the connection if the client breaks a rule.
async fn read_stream(session: Rc<Session>, mut stream: RecvStream, opened_types: CriticalStreamTypes) {
    // It is not an error if a stream ends before its type is complete.
    let Some(stream_type) = read_stream_type(&mut stream).await else { return };
    let is_duplicate = opened_types.borrow().contains(&stream_type);
    // Only a server may open a push stream.
    if is_duplicate || stream_type == PUSH {
        session.close(Code::H3_STREAM_CREATION_ERROR);
        return;
    }
    if matches!(stream_type, CONTROL | QPACK_DECODER | QPACK_ENCODER) {
        opened_types.borrow_mut().push(stream_type);
    }
    match stream_type {
        CONTROL => {
            let error_code = read_control_stream(&session, stream).await;
            session.close(error_code);
        }
        QPACK_DECODER => {
            let mut validator = DecoderStreamValidator::default();
            let error_code = read_critical_stream(stream, |bytes| validator.feed(bytes)).await;
            session.close(error_code);
        }
        QPACK_ENCODER => session.qpack_decoder.set_encoder_stream(stream),
        _ => {
            // A stream of an unknown type is not a connection error. Stopping it fails only if it has ended already.
            _ = stream.stop(to_quic_code(Code::H3_STREAM_CREATION_ERROR));
        }
    }
}

/// Reads one byte at a time, so that all bytes after the type stay in the stream.
async fn read_stream_type(stream: &mut RecvStream) -> Option<u64> {
    let mut varint = Varint::default();
    loop {
        let mut buffer = [0];
        stream.read_exact(&mut buffer).await.ok()?;
        if let Some(stream_type) = varint.push(buffer[0]) {
            return Some(stream_type);
        }
    }
}

/// Applies the client's priority updates. It returns only on an error, with the code to close the connection with.
async fn read_control_stream(session: &Session, stream: RecvStream) -> Code {
    let mut parser = ControlStreamParser::default();
    read_critical_stream(stream, |bytes| {
        // The client may open `MAX_CONCURRENT_STREAMS` request streams at first, and one more for each accepted request
        // stream that has ended.
        let request_id_limit = session.next_request_id.get() + REQUEST_ID_STEP * u64::from(MAX_CONCURRENT_STREAMS);
        for update in parser.feed(bytes, request_id_limit)? {
            session.scheduler.change_priority(update.stream_id, PriorityChange::Replace(update.priority));
        }
        Ok(())
    })
    .await
}

/// Passes the stream's bytes to `handle_bytes`, until that fails or the stream ends. Both are connection errors, and
/// the result is the code to close the connection with.
async fn read_critical_stream(mut stream: RecvStream, mut handle_bytes: impl FnMut(&[u8]) -> Result<(), Code>) -> Code {
    const IN_ORDER: bool = true;
    while let Ok(Some(chunk)) = stream.read_chunk(usize::MAX, IN_ORDER).await {
        if let Err(error_code) = handle_bytes(&chunk.bytes) {
            return error_code;
        }
    }
    Code::H3_CLOSED_CRITICAL_STREAM
}
