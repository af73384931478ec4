//! The frames of a client's control stream (RFC 9114 §6.2.1, §7.2; RFC 9218 §7.2), without I/O.

use h3::error::Code;
use h3::proto::frame::Frame;

use super::codes::REQUEST_ID_STEP;
use super::codes::frame_type::*;
use crate::net::quic::varint::Varint;
use crate::protocols::scheduler::Priority;

#[derive(Default)]
pub struct ControlFrames {
    expecting: Part,
    varint: Varint,
    payload: Vec<u8>,
    has_settings: bool,
    /// We never push. These two are kept because the first may only rise, and the second only fall.
    max_push_id: u64,
    goaway_push_id: Option<u64>,
}

#[derive(Debug, PartialEq)]
pub struct PriorityUpdate {
    pub stream: u64,
    pub priority: Priority,
}

#[derive(Clone, Copy, Default)]
enum Part {
    #[default]
    Type,
    Length {
        kind: u64,
    },
    Payload {
        kind: u64,
        length: usize,
    },
}

impl ControlFrames {
    pub const MAX_PAYLOAD: u64 = 16 * 1024;

    /// Takes the stream's next bytes after its type, which may be split anywhere. The client cannot have opened a request
    /// stream with the id `stream_limit` or a higher one. An error is the code to close the connection with.
    pub fn feed(&mut self, bytes: &[u8], stream_limit: u64) -> Result<Vec<PriorityUpdate>, Code> {
        let mut updates = Vec::new();
        for &byte in bytes {
            self.take_byte(byte)?;
            if let Part::Payload { kind, length } = self.expecting
                && self.payload.len() == length
            {
                let payload = std::mem::take(&mut self.payload);
                updates.extend(self.finish_frame(kind, &payload, stream_limit)?);
                self.expecting = Part::Type;
            }
        }
        Ok(updates)
    }

    fn take_byte(&mut self, byte: u8) -> Result<(), Code> {
        match self.expecting {
            Part::Type if let Some(kind) = self.varint.push(byte) => {
                self.check_type(kind)?;
                self.expecting = Part::Length { kind };
            }
            Part::Length { kind } if let Some(length) = self.varint.push(byte) => {
                if length > Self::MAX_PAYLOAD {
                    return Err(Code::H3_EXCESSIVE_LOAD);
                }
                self.expecting = Part::Payload { kind, length: length as usize };
            }
            Part::Payload { .. } => self.payload.push(byte),
            Part::Type | Part::Length { .. } => {}
        }
        Ok(())
    }

    fn check_type(&mut self, kind: u64) -> Result<(), Code> {
        let is_first = !self.has_settings;
        self.has_settings = true;
        match kind {
            SETTINGS if is_first => Ok(()),
            _ if is_first => Err(Code::H3_MISSING_SETTINGS),
            SETTINGS | DATA | HEADERS => Err(Code::H3_FRAME_UNEXPECTED),
            _ if is_forbidden_to_clients(kind) => Err(Code::H3_FRAME_UNEXPECTED),
            _ => Ok(()),
        }
    }

    fn finish_frame(&mut self, kind: u64, payload: &[u8], stream_limit: u64) -> Result<Option<PriorityUpdate>, Code> {
        if kind == SETTINGS {
            check_settings(payload)?;
            return Ok(None);
        }
        if !is_control(kind) {
            return Ok(None);
        }
        let (id, rest) = Varint::split(payload).ok_or(Code::H3_FRAME_ERROR)?;
        match kind {
            REQUEST_PRIORITY_UPDATE if id % REQUEST_ID_STEP == 0 && id < stream_limit => {
                return Ok(Priority::parse(rest).map(|priority| PriorityUpdate { stream: id, priority }));
            }
            CANCEL_PUSH | GOAWAY | MAX_PUSH_ID if !rest.is_empty() => return Err(Code::H3_FRAME_ERROR),
            MAX_PUSH_ID if id >= self.max_push_id => self.max_push_id = id,
            GOAWAY if self.goaway_push_id.is_none_or(|earlier| id <= earlier) => self.goaway_push_id = Some(id),
            // The id has moved the wrong way, or is of no request, or is of a push that we have not promised.
            _ => return Err(Code::H3_ID_ERROR),
        }
        Ok(None)
    }
}

/// None of a client's settings changes what we send.
fn check_settings(payload: &[u8]) -> Result<(), Code> {
    let mut rest = payload;
    while !rest.is_empty() {
        let (_identifier, after_identifier) = Varint::split(rest).ok_or(Code::H3_FRAME_ERROR)?;
        (_, rest) = Varint::split(after_identifier).ok_or(Code::H3_FRAME_ERROR)?;
    }
    // h3 refuses the identifiers that are reserved or repeated.
    let mut frame = Vec::new();
    write_frame(SETTINGS, payload, &mut frame);
    Frame::decode(&mut &frame[..]).map(drop).map_err(|_| Code::H3_SETTINGS_ERROR)
}

pub fn write_frame(kind: u64, payload: &[u8], out: &mut Vec<u8>) {
    Varint::write(kind, out);
    Varint::write(payload.len() as u64, out);
    out.extend_from_slice(payload);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn unknown_frames_are_skipped_unless_oversized(
            lengths in prop::collection::vec(prop_oneof![0_u64..99, 16_380_u64..16_390], 0..4),
            piece in 1_usize..20,
        ) {
            let mut stream = Vec::new();
            write_frame(SETTINGS, &[], &mut stream);
            for &length in &lengths {
                write_frame(0x21_0000, &vec![0xff; length as usize], &mut stream);
            }
            write_frame(REQUEST_PRIORITY_UPDATE, b"\x04u=1", &mut stream);
            let mut frames = ControlFrames::default();
            let updates: Result<Vec<_>, _> = stream.chunks(piece).map(|bytes| frames.feed(bytes, 1000)).collect();
            let expected = if lengths.iter().any(|&length| length > ControlFrames::MAX_PAYLOAD) {
                Err(Code::H3_EXCESSIVE_LOAD)
            } else {
                Ok(vec![PriorityUpdate { stream: 4, priority: Priority { urgency: 1, is_incremental: false } }])
            };
            prop_assert_eq!(updates.map(|pieces| pieces.into_iter().flatten().collect()), expected);
        }
    }
}
