//! Watches bytes on their way into h3 for what it does not tell us. Input may be split anywhere.

use crate::net::quic::varint::Varint;

/// Follows an HTTP/3 unidirectional stream. h3 buffers a control frame whole, however long it claims to be.
#[derive(Default)]
pub struct H3Control {
    expecting: H3Part,
    varint: Varint,
}

#[derive(Clone, Copy, Default)]
enum H3Part {
    #[default]
    StreamType,
    FrameType,
    FrameLength,
    Payload(u64),
    NotControl,
}

impl H3Control {
    pub const MAX_FRAME: u64 = 16 * 1024;

    /// False if a frame declares more than [`MAX_FRAME`](Self::MAX_FRAME).
    pub fn feed(&mut self, bytes: &[u8]) -> bool {
        for &byte in bytes {
            self.expecting = match self.expecting {
                H3Part::NotControl => break,
                H3Part::Payload(1) => H3Part::FrameType,
                H3Part::Payload(left) => H3Part::Payload(left - 1),
                part => match (part, self.varint.push(byte)) {
                    (_, None) => part,
                    (H3Part::StreamType | H3Part::FrameLength, Some(0)) => H3Part::FrameType,
                    (H3Part::StreamType, _) => H3Part::NotControl,
                    (H3Part::FrameLength, Some(length @ ..=Self::MAX_FRAME)) => H3Part::Payload(length),
                    (H3Part::FrameLength, _) => return false,
                    _ => H3Part::FrameLength,
                },
            };
        }
        true
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_an_oversized_control_frame_is_refused(stream_type in 0_u64..2, lengths in prop::collection::vec(prop_oneof![0_u64..99, 16_380_u64..16_390], 0..4)) {
            let mut stream = vec![stream_type as u8];
            for &length in &lengths {
                [0x21_0000, length].into_iter().for_each(|value| Varint::write(value, &mut stream));
                stream.extend(vec![0xff; length as usize]);
            }
            let mut control = H3Control::default();
            let accepted = stream.chunks(7).all(|bytes| control.feed(bytes));
            prop_assert_eq!(accepted, stream_type != 0 || lengths.iter().all(|&length| length <= H3Control::MAX_FRAME));
        }
    }
}
