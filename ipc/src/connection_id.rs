//! The layout of the QUIC connection ids that workers issue.
//!
//! The master attaches a BPF program to each address's UDP sockets, which are called slots. The program reads the
//! connection id of each datagram, and steers the datagram to the slot of the worker that has the connection.
//!
//! | Bytes | Contents |
//! |---|---|
//! | 0 to 3 | [`MARKER`], big-endian |
//! | 4 and 5 | The number of the slot, big-endian |
//! | 6 to 13 | Random bytes |
//!
//! Workers of an older release keep using their ids after an upgrade, so this layout must never change.

/// An arbitrary value that distinguishes our ids from the ids that clients choose for their first packets.
pub const MARKER: u32 = 0x7a62_e9a1;
/// Where the slot's number begins, in bytes.
pub const SLOT_OFFSET: usize = 4;
/// Where the random bytes begin.
pub const RANDOM_OFFSET: usize = 6;
/// The length of a whole id, in bytes.
pub const LENGTH: usize = 14;
