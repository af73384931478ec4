//! Joins quinn's runs of datagrams into longer ones. quinn hands over ten at most; the kernel takes four times as
//! many in one call, for little more work.

use std::io;

use quinn::udp::Transmit;

/// A run as long as quinn makes them, which suggests that more is coming.
const FULL_RUN: usize = 10;
/// The kernel's limits for one call.
const MAX_DATAGRAMS: usize = 64;
const MAX_BYTES: usize = 65_000;
/// How many clients may have a run waiting.
const MAX_RUNS: usize = 16;

/// Each `send` fails only for lack of room in the socket.
#[derive(Debug, Default)]
pub struct Outbox {
    runs: Vec<Run>,
}

#[derive(Debug)]
struct Run {
    /// All but the contents.
    envelope: Transmit<'static>,
    bytes: Vec<u8>,
    has_grown: bool,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    /// Sends `transmit` or keeps it. After an error it has done neither.
    pub fn submit(&mut self, transmit: &Transmit, mut send: impl FnMut(&Transmit) -> io::Result<()>) -> io::Result<()> {
        let length = transmit.contents.len();
        let is_full =
            transmit.segment_size.is_some_and(|size| length >= FULL_RUN * size && length.is_multiple_of(size));
        if let Some(place) = self.runs.iter().position(|run| run.envelope.destination == transmit.destination) {
            let run = &mut self.runs[place];
            if run.try_extend(transmit) {
                if !(is_full && run.has_room_for(length)) && send(&run.transmit()).is_ok() {
                    self.runs.swap_remove(place);
                }
                return Ok(());
            }
            send(&run.transmit())?;
            self.runs.swap_remove(place);
        }
        if !is_full || self.runs.len() == MAX_RUNS {
            return send(transmit);
        }
        let mut bytes = Vec::with_capacity(MAX_BYTES);
        bytes.extend_from_slice(transmit.contents);
        self.runs.push(Run { envelope: Transmit { contents: &[], ..*transmit }, bytes, has_grown: true });
        Ok(())
    }

    /// Sends the runs that have not grown since the last call.
    pub fn send_finished(&mut self, mut send: impl FnMut(&Transmit) -> io::Result<()>) {
        self.runs.retain_mut(|run| std::mem::take(&mut run.has_grown) || send(&run.transmit()).is_err());
    }
}

impl Run {
    fn transmit(&self) -> Transmit<'_> {
        Transmit { contents: &self.bytes, ..self.envelope }
    }

    fn datagram_size(&self) -> usize {
        self.envelope.segment_size.unwrap_or(self.bytes.len())
    }

    fn has_room_for(&self, length: usize) -> bool {
        self.bytes.len() + length <= MAX_BYTES.min(MAX_DATAGRAMS * self.datagram_size())
    }

    /// The kernel cuts a run into equal datagrams; only the last may be shorter.
    fn try_extend(&mut self, next: &Transmit) -> bool {
        let (size, length) = (self.datagram_size(), next.contents.len());
        let fits = (next.ecn, next.src_ip) == (self.envelope.ecn, self.envelope.src_ip)
            && next.segment_size.map_or(length <= size, |next_size| next_size == size)
            && self.bytes.len().is_multiple_of(size)
            && self.has_room_for(length);
        if fits {
            self.bytes.extend_from_slice(next.contents);
            self.has_grown = true;
        }
        fits
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::{IpAddr, SocketAddr};

    use proptest::prelude::*;
    use quinn::udp::EcnCodepoint;

    use super::*;

    /// Each client's datagrams, in order.
    type Delivered = BTreeMap<SocketAddr, Vec<(Option<EcnCodepoint>, Option<IpAddr>, Vec<u8>)>>;

    fn run(port: u16, contents: &[u8], size: usize) -> Transmit<'_> {
        let segment_size = (contents.len() > size).then_some(size);
        Transmit { destination: ([127, 0, 0, 1], port).into(), ecn: None, contents, segment_size, src_ip: None }
    }

    fn deliver(delivered: &mut Delivered, transmit: &Transmit) {
        let datagrams = transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX));
        assert!(datagrams.len() <= MAX_DATAGRAMS && transmit.contents.len() <= MAX_BYTES);
        let marked = datagrams.map(|bytes| (transmit.ecn, transmit.src_ip, bytes.to_vec()));
        delivered.entry(transmit.destination).or_default().extend(marked);
    }

    #[test]
    fn full_runs_share_a_call_and_a_short_one_does_not_wait() {
        let (mut outbox, mut calls) = (Outbox::default(), Vec::new());
        for length in [100, 14_000, 14_000, 14_000, 14_000, 14_000, 500] {
            let send = |transmit: &Transmit| {
                calls.push(transmit.contents.len());
                Ok(())
            };
            outbox.submit(&run(1, &vec![0; length], 1400), send).unwrap();
        }
        assert_eq!(calls, [100, 56_000, 14_500]);
        assert!(outbox.is_empty());
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_datagram_leaves_once_and_in_order_however_full_the_socket(
            runs in prop::collection::vec(
                (
                    prop_oneof![3 => 0_u16..2, 1 => 0_u16..40],
                    prop_oneof![4 => Just(1400_usize), 1 => Just(50)],
                    prop_oneof![3 => Just(FULL_RUN), 1 => 1_usize..3],
                    prop::array::uniform4(prop::bool::weighted(0.2)),
                ),
                0..60,
            ),
            mut refusals in prop::collection::vec(any::<bool>(), 0..60),
        ) {
            let (mut outbox, mut expected, mut delivered) = (Outbox::default(), Delivered::new(), Delivered::new());
            let mut send = |transmit: &Transmit| {
                if refusals.pop() == Some(true) {
                    return Err(io::ErrorKind::WouldBlock.into());
                }
                deliver(&mut delivered, transmit);
                Ok(())
            };
            for (number, (port, size, count, [ends_short, has_ecn, has_source, is_turn_over])) in runs.into_iter().enumerate() {
                let contents = vec![number as u8; size * count - usize::from(ends_short)];
                let transmit = Transmit {
                    ecn: has_ecn.then_some(EcnCodepoint::Ect0),
                    src_ip: has_source.then_some([127, 0, 0, 2].into()),
                    ..run(port, &contents, size)
                };
                deliver(&mut expected, &transmit);
                while outbox.submit(&transmit, &mut send).is_err() {}
                prop_assert!(outbox.runs.len() <= MAX_RUNS);
                if is_turn_over {
                    outbox.send_finished(&mut send);
                }
            }
            while !outbox.is_empty() {
                outbox.send_finished(&mut send);
            }
            prop_assert_eq!(delivered, expected);
        }
    }
}
