//! The layout of our QUIC connection ids, which workers write and the master's steering program reads:
//! a marker, the number of the UDP slot that owns the connection, and random bytes. All big-endian.
//!
//! Workers of an older release keep using their ids after an upgrade, so this layout cannot change.

pub const MARKER: u32 = 0x7a62_e9a1;
pub const SLOT_OFFSET: usize = 4;
pub const RANDOM_OFFSET: usize = 6;
pub const LENGTH: usize = 14;
