//! Parses and validates the frames of an HTTP/3 client's control stream (RFC 9114 §6.2.1, §7.2; RFC 9218 §7.2).
//!
//! This module does no I/O. Each error is the code with which the caller must close the connection.

use h3::error::Code;
use h3::proto::frame::Frame;

use super::codes::REQUEST_ID_STEP;
use super::codes::frame_type::{
    CANCEL_PUSH, DATA, GOAWAY, HEADERS, MAX_PUSH_ID, PUSH_PRIORITY_UPDATE, REQUEST_PRIORITY_UPDATE, SETTINGS,
    is_forbidden_to_clients,
};
use crate::net::quic::varint::Varint;
use crate::protocols::scheduler::Priority;

/// Each payload is buffered whole, so a frame of any type with a longer one is an error.
const MAX_PAYLOAD_LENGTH: u64 = 16 * 1024;

/// The parser of one control stream. Only PRIORITY_UPDATE frames affect the server. The others are only validated.
#[derive(Default)]
pub struct ControlStreamParser {
    expected_part: FramePart,
    /// Collects the bytes of a frame's type or length.
    varint: Varint,
    payload: Vec<u8>,
    has_seen_first_frame: bool,
    /// The id in the client's latest MAX_PUSH_ID frame. The server never pushes, but must check that the id does not
    /// fall.
    max_push_id: u64,
    /// The id in the client's latest GOAWAY frame. The server only checks that the id does not rise.
    goaway_push_id: Option<u64>,
}

/// A client's new priority for a request.
#[derive(Debug, PartialEq)]
pub struct PriorityUpdate {
    pub stream_id: u64,
    pub priority: Priority,
}

/// The part of a frame that the next byte belongs to.
#[derive(Clone, Copy, Default)]
enum FramePart {
    #[default]
    Type,
    Length {
        frame_type: u64,
    },
    Payload {
        frame_type: u64,
        length: usize,
    },
}

impl ControlStreamParser {
    /// Parses the next bytes of the stream, and returns the priority updates that they complete. The input starts after
    /// the stream's type, and may be split anywhere.
    ///
    /// `request_id_limit` is above the ids of all request streams that the client is allowed to open so far. A priority
    /// update for that id, or for a higher one, is an error.
    pub fn feed(&mut self, bytes: &[u8], request_id_limit: u64) -> Result<Vec<PriorityUpdate>, Code> {
        let mut updates = Vec::new();
        for &byte in bytes {
            self.read_byte(byte)?;
            if let FramePart::Payload { frame_type, length } = self.expected_part
                && self.payload.len() == length
            {
                let payload = std::mem::take(&mut self.payload);
                if let Some(update) = self.handle_frame(frame_type, &payload, request_id_limit)? {
                    updates.push(update);
                }
                self.expected_part = FramePart::Type;
            }
        }
        Ok(updates)
    }

    fn read_byte(&mut self, byte: u8) -> Result<(), Code> {
        match self.expected_part {
            FramePart::Type => {
                let Some(frame_type) = self.varint.push(byte) else { return Ok(()) };
                self.check_frame_type(frame_type)?;
                self.expected_part = FramePart::Length { frame_type };
            }
            FramePart::Length { frame_type } => {
                let Some(length) = self.varint.push(byte) else { return Ok(()) };
                if length > MAX_PAYLOAD_LENGTH {
                    return Err(Code::H3_EXCESSIVE_LOAD);
                }
                self.expected_part = FramePart::Payload { frame_type, length: length as usize };
            }
            FramePart::Payload { .. } => self.payload.push(byte),
        }
        Ok(())
    }

    /// The first frame must be SETTINGS, and no later frame may be.
    fn check_frame_type(&mut self, frame_type: u64) -> Result<(), Code> {
        if !self.has_seen_first_frame {
            self.has_seen_first_frame = true;
            return if frame_type == SETTINGS { Ok(()) } else { Err(Code::H3_MISSING_SETTINGS) };
        }
        if matches!(frame_type, SETTINGS | DATA | HEADERS) || is_forbidden_to_clients(frame_type) {
            return Err(Code::H3_FRAME_UNEXPECTED);
        }
        Ok(())
    }

    fn handle_frame(
        &mut self,
        frame_type: u64,
        payload: &[u8],
        request_id_limit: u64,
    ) -> Result<Option<PriorityUpdate>, Code> {
        match frame_type {
            SETTINGS => check_settings(payload)?,
            REQUEST_PRIORITY_UPDATE => return parse_priority_update(payload, request_id_limit),
            MAX_PUSH_ID => {
                let push_id = parse_push_id(payload)?;
                if push_id < self.max_push_id {
                    return Err(Code::H3_ID_ERROR);
                }
                self.max_push_id = push_id;
            }
            GOAWAY => {
                let push_id = parse_push_id(payload)?;
                if self.goaway_push_id.is_some_and(|earlier_id| push_id > earlier_id) {
                    return Err(Code::H3_ID_ERROR);
                }
                self.goaway_push_id = Some(push_id);
            }
            // These two frames name a push, and the server has promised none. So even a well-formed one is an error.
            CANCEL_PUSH => {
                parse_push_id(payload)?;
                return Err(Code::H3_ID_ERROR);
            }
            PUSH_PRIORITY_UPDATE => {
                split_varint(payload)?;
                return Err(Code::H3_ID_ERROR);
            }
            // Frames of unknown types must be ignored (RFC 9114 §9).
            _ => {}
        }
        Ok(None)
    }
}

/// Validates the payload of a SETTINGS frame. The values are not stored, because none changes what the server sends.
fn check_settings(payload: &[u8]) -> Result<(), Code> {
    let mut rest = payload;
    while !rest.is_empty() {
        let (_identifier, after_identifier) = split_varint(rest)?;
        let (_value, after_value) = split_varint(after_identifier)?;
        rest = after_value;
    }
    // The h3 crate rejects identifiers that are reserved or repeated. It takes only whole frames.
    let mut frame = Vec::new();
    write_frame(SETTINGS, payload, &mut frame);
    match Frame::decode(&mut &frame[..]) {
        Ok(_) => Ok(()),
        Err(_) => Err(Code::H3_SETTINGS_ERROR),
    }
}

/// Returns None if the frame names a valid request, but its priority cannot be parsed.
fn parse_priority_update(payload: &[u8], request_id_limit: u64) -> Result<Option<PriorityUpdate>, Code> {
    let (stream_id, field_value) = split_varint(payload)?;
    if !stream_id.is_multiple_of(REQUEST_ID_STEP) || stream_id >= request_id_limit {
        return Err(Code::H3_ID_ERROR);
    }
    Ok(Priority::parse(field_value).map(|priority| PriorityUpdate { stream_id, priority }))
}

/// Parses a payload that must hold one push id and nothing else.
fn parse_push_id(payload: &[u8]) -> Result<u64, Code> {
    let (push_id, rest) = split_varint(payload)?;
    if rest.is_empty() { Ok(push_id) } else { Err(Code::H3_FRAME_ERROR) }
}

/// Returns the varint at the start of `bytes`, and the bytes after it.
fn split_varint(bytes: &[u8]) -> Result<(u64, &[u8]), Code> {
    Varint::decode_prefix(bytes).ok_or(Code::H3_FRAME_ERROR)
}

/// Appends a whole frame to `output` (RFC 9114 §7.1).
pub fn write_frame(frame_type: u64, payload: &[u8], output: &mut Vec<u8>) {
    Varint::write(frame_type, output);
    Varint::write(payload.len() as u64, output);
    output.extend_from_slice(payload);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const UNKNOWN_FRAME_TYPE: u64 = 0x21_0000;

    fn parse(input: &[u8], read_size: usize) -> Result<Vec<PriorityUpdate>, Code> {
        let mut parser = ControlStreamParser::default();
        let mut updates = Vec::new();
        for bytes in input.chunks(read_size) {
            updates.append(&mut parser.feed(bytes, 1000)?);
        }
        Ok(updates)
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn unknown_frames_are_skipped_unless_oversized(
            lengths in prop::collection::vec(prop_oneof![0_u64..99, 16_380_u64..16_390], 0..4),
            read_size in 1_usize..20,
        ) {
            let mut input = Vec::new();
            write_frame(SETTINGS, &[], &mut input);
            for &length in &lengths {
                write_frame(UNKNOWN_FRAME_TYPE, &vec![0xff; length as usize], &mut input);
            }
            write_frame(REQUEST_PRIORITY_UPDATE, b"\x04u=1", &mut input);
            let expected = if lengths.iter().any(|&length| length > MAX_PAYLOAD_LENGTH) {
                Err(Code::H3_EXCESSIVE_LOAD)
            } else {
                Ok(vec![PriorityUpdate { stream_id: 4, priority: Priority { urgency: 1, is_incremental: false } }])
            };
            prop_assert_eq!(parse(&input, read_size), expected);
        }
    }
}
