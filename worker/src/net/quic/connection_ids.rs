//! Generates our QUIC connection ids.
//!
//! Each listen address has several UDP sockets, the *slots*, and each worker uses one of them. An id consists of a
//! fixed marker, the number of the worker's slot, and random bytes. The master's BPF program reads the slot number, so
//! all datagrams with such an id reach the same worker, even if the client's address changes.

use std::time::Duration;

use quinn::{ConnectionId, ConnectionIdGenerator};
use quinn_proto::InvalidCid;
use taberna_ipc::connection_id::{LENGTH, MARKER, RANDOM_OFFSET, SLOT_OFFSET};

/// Generates the connection ids of one slot.
#[derive(Clone, Copy)]
pub struct SlotConnectionIdGenerator {
    /// The marker and the slot number, with which every id begins.
    prefix: [u8; RANDOM_OFFSET],
}

impl SlotConnectionIdGenerator {
    pub fn new(slot_number: u16) -> Self {
        let mut prefix = [0; RANDOM_OFFSET];
        prefix[..SLOT_OFFSET].copy_from_slice(&MARKER.to_be_bytes());
        prefix[SLOT_OFFSET..].copy_from_slice(&slot_number.to_be_bytes());
        Self { prefix }
    }
}

impl ConnectionIdGenerator for SlotConnectionIdGenerator {
    fn generate_cid(&mut self) -> ConnectionId {
        let mut id = [0; LENGTH];
        id[..RANDOM_OFFSET].copy_from_slice(&self.prefix);
        aws_lc_rs::rand::fill(&mut id[RANDOM_OFFSET..]).expect("the generator worked at start");
        ConnectionId::new(&id)
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        if id.starts_with(&self.prefix) { Ok(()) } else { Err(InvalidCid) }
    }

    fn cid_len(&self) -> usize {
        LENGTH
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
