//! Joins quinn's outgoing datagrams into larger batches, so that fewer system calls send them.
//!
//! With UDP segmentation offload (GSO), one call sends a buffer that the kernel cuts into datagrams of equal size.
//! quinn passes us such a buffer as a [`Transmit`], but with at most ten datagrams. The kernel takes about four times
//! as many in one call, for little more work.
//!
//! While the outbox is not empty, its owner must keep calling [`Outbox::send_idle_batches`], and let the connections
//! run between the calls. The `send` function that the owner passes in may fail only because the socket is full.

use std::io;

use quinn::udp::Transmit;

/// The most datagrams that quinn puts in one transmit. A transmit with so many suggests that more will follow.
const DATAGRAMS_PER_FULL_TRANSMIT: usize = 10;
/// The most datagrams and bytes that we pass to the kernel in one call. Both follow from the kernel's limits.
const MAX_BATCH_DATAGRAMS: usize = 64;
const MAX_BATCH_BYTES: usize = 65_000;
/// The most batches that may wait at one time.
const MAX_BATCHES: usize = 16;

/// The batches that wait for more datagrams, or for room in the socket. There is at most one for each destination.
#[derive(Debug, Default)]
pub struct Outbox {
    batches: Vec<Batch>,
}

/// Datagrams for one destination that will be sent in one call.
#[derive(Debug)]
struct Batch {
    /// The addresses, the ECN mark and the segment size of the batch. Its `contents` are empty.
    metadata: Transmit<'static>,
    /// The datagrams, one after another.
    contents: Vec<u8>,
    /// Whether datagrams have been added since the last call of [`Outbox::send_idle_batches`].
    has_grown: bool,
}

impl Outbox {
    pub fn is_empty(&self) -> bool {
        self.batches.is_empty()
    }

    /// Sends `transmit`, or keeps it in a batch. The datagrams for one destination stay in order.
    ///
    /// After an error, `transmit` has been neither sent nor kept, so the caller must submit it again.
    pub fn submit(&mut self, transmit: &Transmit, mut send: impl FnMut(&Transmit) -> io::Result<()>) -> io::Result<()> {
        let expects_more = is_full_transmit(transmit);
        if let Some(index) = self.batches.iter().position(|batch| batch.metadata.destination == transmit.destination) {
            let batch = &mut self.batches[index];
            if batch.can_append(transmit) {
                batch.append(transmit);
                if expects_more && batch.has_room_for(transmit.contents.len()) {
                    return Ok(());
                }
                // If the socket is full, the batch stays here and is sent later. That is no error for the caller.
                if send(&batch.as_transmit()).is_ok() {
                    self.batches.swap_remove(index);
                }
                return Ok(());
            }
            // The batch has the older datagrams, so it must leave first.
            send(&batch.as_transmit())?;
            self.batches.swap_remove(index);
        }
        if !expects_more || self.batches.len() == MAX_BATCHES {
            return send(transmit);
        }
        self.batches.push(Batch::new(transmit));
        Ok(())
    }

    /// Sends the batches that have not grown since the last call. A batch that finds the socket full is kept.
    pub fn send_idle_batches(&mut self, mut send: impl FnMut(&Transmit) -> io::Result<()>) {
        self.batches.retain_mut(|batch| {
            if batch.has_grown {
                batch.has_grown = false;
                return true;
            }
            let is_sent = send(&batch.as_transmit()).is_ok();
            !is_sent
        });
    }
}

/// Returns whether `transmit` has as many datagrams as quinn ever puts in one, and even the last has the full size.
fn is_full_transmit(transmit: &Transmit) -> bool {
    let Some(datagram_size) = transmit.segment_size else { return false };
    let length = transmit.contents.len();
    length >= DATAGRAMS_PER_FULL_TRANSMIT * datagram_size && length.is_multiple_of(datagram_size)
}

impl Batch {
    fn new(first: &Transmit) -> Self {
        let mut contents = Vec::with_capacity(MAX_BATCH_BYTES);
        contents.extend_from_slice(first.contents);
        Self { metadata: Transmit { contents: &[], ..*first }, contents, has_grown: true }
    }

    fn as_transmit(&self) -> Transmit<'_> {
        Transmit { contents: &self.contents, ..self.metadata }
    }

    fn datagram_size(&self) -> usize {
        self.metadata.segment_size.unwrap_or(self.contents.len())
    }

    fn has_room_for(&self, length: usize) -> bool {
        let max_length = MAX_BATCH_BYTES.min(MAX_BATCH_DATAGRAMS * self.datagram_size());
        self.contents.len() + length <= max_length
    }

    /// Returns whether `next` can be sent in the same call as this batch.
    ///
    /// The kernel cuts a batch into datagrams of equal size, of which only the last may be shorter.
    fn can_append(&self, next: &Transmit) -> bool {
        let datagram_size = self.datagram_size();
        let has_same_headers = next.ecn == self.metadata.ecn && next.src_ip == self.metadata.src_ip;
        let has_matching_size = match next.segment_size {
            Some(next_datagram_size) => next_datagram_size == datagram_size,
            // `next` is a single datagram, so it may be the shorter last one.
            None => next.contents.len() <= datagram_size,
        };
        let ends_with_full_datagram = self.contents.len().is_multiple_of(datagram_size);
        has_same_headers && has_matching_size && ends_with_full_datagram && self.has_room_for(next.contents.len())
    }

    fn append(&mut self, next: &Transmit) {
        self.contents.extend_from_slice(next.contents);
        self.has_grown = true;
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::net::{IpAddr, SocketAddr};

    use proptest::prelude::*;
    use quinn::udp::EcnCodepoint;

    use super::*;

    #[derive(Debug, PartialEq)]
    struct Datagram {
        ecn: Option<EcnCodepoint>,
        source_ip: Option<IpAddr>,
        bytes: Vec<u8>,
    }

    /// The datagrams that each destination has received, in order.
    type Delivered = BTreeMap<SocketAddr, Vec<Datagram>>;

    /// One transmit of the property test.
    #[derive(Debug)]
    struct Submission {
        port: u16,
        datagram_size: usize,
        datagram_count: usize,
        is_last_datagram_short: bool,
        has_ecn: bool,
        has_source_ip: bool,
        /// Whether the idle batches are sent after this transmit.
        sends_idle_batches: bool,
    }

    fn any_submission() -> impl Strategy<Value = Submission> {
        let port = prop_oneof![3 => 0_u16..2, 1 => 0_u16..40];
        let datagram_size = prop_oneof![4 => Just(1400_usize), 1 => Just(50)];
        let datagram_count = prop_oneof![3 => Just(DATAGRAMS_PER_FULL_TRANSMIT), 1 => 1_usize..3];
        let flags = prop::array::uniform4(prop::bool::weighted(0.2));
        (port, datagram_size, datagram_count, flags).prop_map(|(port, datagram_size, datagram_count, flags)| {
            let [is_last_datagram_short, has_ecn, has_source_ip, sends_idle_batches] = flags;
            Submission {
                port,
                datagram_size,
                datagram_count,
                is_last_datagram_short,
                has_ecn,
                has_source_ip,
                sends_idle_batches,
            }
        })
    }

    fn transmit_to(port: u16, contents: &[u8], datagram_size: usize) -> Transmit<'_> {
        let segment_size = (contents.len() > datagram_size).then_some(datagram_size);
        Transmit { destination: ([127, 0, 0, 1], port).into(), ecn: None, contents, segment_size, src_ip: None }
    }

    /// Cuts `transmit` into datagrams as the kernel would, and records them.
    fn deliver(delivered: &mut Delivered, transmit: &Transmit) {
        let datagrams = transmit.contents.chunks(transmit.segment_size.unwrap_or(usize::MAX));
        assert!(datagrams.len() <= MAX_BATCH_DATAGRAMS && transmit.contents.len() <= MAX_BATCH_BYTES);
        let received = delivered.entry(transmit.destination).or_default();
        for bytes in datagrams {
            received.push(Datagram { ecn: transmit.ecn, source_ip: transmit.src_ip, bytes: bytes.to_vec() });
        }
    }

    #[test]
    fn full_transmits_share_a_call_and_a_short_one_does_not_wait() {
        let mut outbox = Outbox::default();
        let mut sent_lengths = Vec::new();
        for length in [100, 14_000, 14_000, 14_000, 14_000, 14_000, 500] {
            let send = |transmit: &Transmit| {
                sent_lengths.push(transmit.contents.len());
                Ok(())
            };
            outbox.submit(&transmit_to(1, &vec![0; length], 1400), send).unwrap();
        }
        assert_eq!(sent_lengths, [100, 56_000, 14_500]);
        assert!(outbox.is_empty());
    }

    proptest! {
        #![proptest_config(crate::seeded_config())]

        #[test]
        fn every_datagram_leaves_once_and_in_order_however_full_the_socket(
            submissions in prop::collection::vec(any_submission(), 0..60),
            mut is_socket_full_by_call in prop::collection::vec(any::<bool>(), 0..60),
        ) {
            let mut outbox = Outbox::default();
            let mut expected = Delivered::new();
            let mut delivered = Delivered::new();
            let mut send = |transmit: &Transmit| {
                let is_socket_full = is_socket_full_by_call.pop().unwrap_or(false);
                if is_socket_full {
                    return Err(io::ErrorKind::WouldBlock.into());
                }
                deliver(&mut delivered, transmit);
                Ok(())
            };
            for (index, submission) in submissions.into_iter().enumerate() {
                let mut length = submission.datagram_size * submission.datagram_count;
                if submission.is_last_datagram_short {
                    length -= 1;
                }
                let contents = vec![index as u8; length];
                let transmit = Transmit {
                    ecn: submission.has_ecn.then_some(EcnCodepoint::Ect0),
                    src_ip: submission.has_source_ip.then_some([127, 0, 0, 2].into()),
                    ..transmit_to(submission.port, &contents, submission.datagram_size)
                };
                deliver(&mut expected, &transmit);
                // Like quinn, the test submits a transmit again after an error.
                while outbox.submit(&transmit, &mut send).is_err() {}
                prop_assert!(outbox.batches.len() <= MAX_BATCHES);
                if submission.sends_idle_batches {
                    outbox.send_idle_batches(&mut send);
                }
            }
            while !outbox.is_empty() {
                outbox.send_idle_batches(&mut send);
            }
            prop_assert_eq!(delivered, expected);
        }
    }
}
