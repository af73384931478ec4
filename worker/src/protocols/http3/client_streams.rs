//! The unidirectional streams that a client opens (RFC 9114 §6.2, RFC 9204 §4.2). Each is read on a task of its own, so
//! that requests do not pay for looking at them. The tasks end when the connection closes.

use std::cell::RefCell;
use std::rc::Rc;

use h3::error::Code;
use quinn::RecvStream;

use super::codes::{REQUEST_ID_STEP, stream_type, to_quic};
use super::control_frames::ControlFrames;
use super::qpack::ClientDecoderStream;
use super::session::Session;
use crate::net::quic::varint::Varint;
use crate::protocols::requests::{self, MAX_STREAMS};
use crate::protocols::scheduler::Update;

pub async fn accept_all(session: Rc<Session>) {
    let seen_types = Rc::new(RefCell::new(Vec::new()));
    while let Ok(stream) = session.connection.accept_uni().await {
        requests::spawn(&session.activity, Box::pin(read(Rc::clone(&session), stream, Rc::clone(&seen_types))));
    }
}

/// `seen_types` are those of the connection's streams so far, of the types that it may have only once.
async fn read(session: Rc<Session>, mut stream: RecvStream, seen_types: Rc<RefCell<Vec<u64>>>) {
    // A stream may end before it has said what it is.
    let Some(kind) = read_type(&mut stream).await else { return };
    let error = match kind {
        _ if seen_types.borrow().contains(&kind) => Code::H3_STREAM_CREATION_ERROR,
        stream_type::PUSH => Code::H3_STREAM_CREATION_ERROR,
        stream_type::CONTROL => {
            seen_types.borrow_mut().push(kind);
            read_control(&session, stream).await
        }
        stream_type::QPACK_DECODER => {
            seen_types.borrow_mut().push(kind);
            let mut instructions = ClientDecoderStream::default();
            read_until_error(stream, |bytes| instructions.feed(bytes)).await
        }
        stream_type::QPACK_ENCODER => {
            seen_types.borrow_mut().push(kind);
            session.decompressor.set_encoder_stream(stream);
            return;
        }
        _ => {
            // A stream of an unknown type is no error. Stopping it fails only if it has ended already.
            _ = stream.stop(to_quic(Code::H3_STREAM_CREATION_ERROR));
            return;
        }
    };
    session.close(error);
}

async fn read_type(stream: &mut RecvStream) -> Option<u64> {
    let mut varint = Varint::default();
    loop {
        let mut byte = [0];
        stream.read_exact(&mut byte).await.ok()?;
        if let Some(kind) = varint.push(byte[0]) {
            return Some(kind);
        }
    }
}

async fn read_control(session: &Session, stream: RecvStream) -> Code {
    let mut frames = ControlFrames::default();
    read_until_error(stream, |bytes| {
        // The client gets a further stream only when one that we have seen has ended.
        let stream_limit = session.next_request.get() + REQUEST_ID_STEP * u64::from(MAX_STREAMS);
        for update in frames.feed(bytes, stream_limit)? {
            session.scheduler.update(update.stream, Update::Whole(update.priority));
        }
        Ok(())
    })
    .await
}

/// For a stream that must last as long as the connection.
async fn read_until_error(mut stream: RecvStream, mut feed: impl FnMut(&[u8]) -> Result<(), Code>) -> Code {
    while let Ok(Some(chunk)) = stream.read_chunk(usize::MAX, true).await {
        if let Err(error) = feed(&chunk.bytes) {
            return error;
        }
    }
    Code::H3_CLOSED_CRITICAL_STREAM
}
