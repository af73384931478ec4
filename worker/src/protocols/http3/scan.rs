//! Reads an HTTP/3 unidirectional stream ahead of h3. Input may be split anywhere.
//!
//! h3 buffers a control frame however long it claims to be, finds the end of some frames by their content rather than
//! their length, and drops PRIORITY_UPDATE. So it gets only whole frames that it cannot misread.

use h3::error::Code;

use crate::net::quic::varint::Varint;
use crate::protocols::scheduler::Priority;

const CANCEL_PUSH: u64 = 3;
const SETTINGS: u64 = 4;
const GOAWAY: u64 = 7;
const MAX_PUSH_ID: u64 = 0xd;
const REQUEST_PRIORITY_UPDATE: u64 = 0xf0700;
const PUSH_PRIORITY_UPDATE: u64 = 0xf0701;

#[derive(Default)]
pub struct H3Control {
    expecting: Part,
    varint: Varint,
    payload: Vec<u8>,
    has_settings: bool,
}

#[derive(Clone, Copy, Default, PartialEq)]
enum Part {
    #[default]
    StreamType,
    FrameType,
    FrameLength(u64),
    /// With the frame's type and length.
    Payload(u64, usize),
    NotControl,
}

impl H3Control {
    pub const MAX_FRAME: u64 = 16 * 1024;

    /// Returns the bytes for h3, or the code to close the connection with.
    pub fn feed(&mut self, bytes: &[u8], mut update: impl FnMut(u64, Priority)) -> Result<Vec<u8>, Code> {
        let mut passed = Vec::new();
        for &byte in bytes {
            match self.expecting {
                Part::StreamType | Part::NotControl => passed.push(byte),
                Part::Payload(..) => self.payload.push(byte),
                Part::FrameType | Part::FrameLength(_) => {}
            }
            self.expecting = match self.expecting {
                part @ (Part::NotControl | Part::Payload(..)) => part,
                part => self.varint.push(byte).map_or(Ok(part), |number| self.after(part, number))?,
            };
            if let Part::Payload(kind, length) = self.expecting
                && self.payload.len() == length
            {
                act_on(kind, &std::mem::take(&mut self.payload), &mut passed, &mut update)?;
                self.expecting = Part::FrameType;
            }
        }
        Ok(passed)
    }

    fn after(&mut self, part: Part, number: u64) -> Result<Part, Code> {
        Ok(match (part, number) {
            (Part::StreamType, 0) => Part::FrameType,
            (Part::FrameType, kind) if !std::mem::replace(&mut self.has_settings, true) && kind != SETTINGS => {
                return Err(Code::H3_MISSING_SETTINGS);
            }
            // Those of request streams, and HTTP/2's, which are reserved.
            (Part::FrameType, 0..=2 | 5 | 6 | 8 | 9) => return Err(Code::H3_FRAME_UNEXPECTED),
            (Part::FrameType, kind) => Part::FrameLength(kind),
            (Part::FrameLength(CANCEL_PUSH | GOAWAY | MAX_PUSH_ID), 9..=Self::MAX_FRAME) => {
                return Err(Code::H3_FRAME_ERROR);
            }
            (Part::FrameLength(kind), ..=Self::MAX_FRAME) => Part::Payload(kind, number as usize),
            (Part::FrameLength(_), _) => return Err(Code::H3_EXCESSIVE_LOAD),
            _ => Part::NotControl,
        })
    }
}

fn act_on(kind: u64, payload: &[u8], passed: &mut Vec<u8>, update: &mut impl FnMut(u64, Priority)) -> Result<(), Code> {
    match (kind, Varint::split(payload)) {
        (SETTINGS, _) | (CANCEL_PUSH | GOAWAY | MAX_PUSH_ID, Some((_, []))) => {
            Varint::write(kind, passed);
            Varint::write(payload.len() as u64, passed);
            passed.extend(payload);
        }
        (REQUEST_PRIORITY_UPDATE, Some((stream, field))) if stream % 4 == 0 => {
            if let Some(priority) = Priority::parse(field) {
                update(stream, priority);
            }
        }
        (REQUEST_PRIORITY_UPDATE | PUSH_PRIORITY_UPDATE, Some(_)) => return Err(Code::H3_ID_ERROR),
        (CANCEL_PUSH | GOAWAY | MAX_PUSH_ID | REQUEST_PRIORITY_UPDATE | PUSH_PRIORITY_UPDATE, _) => {
            return Err(Code::H3_FRAME_ERROR);
        }
        _ => {}
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_an_oversized_control_frame_is_refused(stream_type in 0_u64..2, lengths in prop::collection::vec(prop_oneof![0_u64..99, 16_380_u64..16_390], 0..4)) {
            let mut stream = vec![stream_type as u8, SETTINGS as u8, 0];
            for &length in &lengths {
                [0x21_0000, length].into_iter().for_each(|value| Varint::write(value, &mut stream));
                stream.extend(vec![0xff; length as usize]);
            }
            let mut control = H3Control::default();
            let passed: Result<Vec<_>, _> = stream.chunks(7).map(|bytes| control.feed(bytes, |_, _| ())).collect();
            let expected = match stream_type {
                0 if lengths.iter().any(|&length| length > H3Control::MAX_FRAME) => Err(Code::H3_EXCESSIVE_LOAD),
                0 => Ok(stream[..3].to_vec()),
                _ => Ok(stream),
            };
            prop_assert_eq!(passed.map(|pieces| pieces.concat()), expected);
        }
    }
}
