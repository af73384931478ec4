//! The classic BPF program that picks the UDP slot for each QUIC datagram.
//!
//! A slot is one socket of a `SO_REUSEPORT` set. The program's input is the UDP payload, and its result is the socket's
//! index in the set. A connection id that a worker has made starts with a marker, followed by the number of that
//! worker's slot. Any other id is treated as that of a new connection.

use std::io;
use std::os::fd::AsFd;

use libc::{
    BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_LDX,
    BPF_MOD, BPF_RET, BPF_W, sock_filter, sock_fprog,
};
use nix::sys::socket::{setsockopt, sockopt};
use taberna_ipc::connection_id::{MARKER, SLOT_OFFSET};

/// The bit of the first byte that is set in a long header (RFC 8999 §5).
const LONG_HEADER_BIT: u32 = 0x80;
/// Where the destination connection id starts in a long header (RFC 8999 §5.1).
const LONG_HEADER_ID_OFFSET: u32 = 6;
/// Where the destination connection id starts in a short header (RFC 8999 §5.2).
const SHORT_HEADER_ID_OFFSET: u32 = 1;

/// Atomically replaces the program of the set that `socket` belongs to. New connections are spread over
/// `slots_for_new_connections`, which must not be empty.
pub fn attach(socket: &impl AsFd, slots_for_new_connections: &[u16]) -> io::Result<()> {
    let mut instructions = build_program(slots_for_new_connections);
    let program = sock_fprog { len: instructions.len() as u16, filter: instructions.as_mut_ptr() };
    setsockopt(socket, sockopt::AttachReusePortCbpf, &program)?;
    Ok(())
}

/// In the comments here, A is the accumulator of classic BPF, and X is its index register.
fn build_program(slots_for_new_connections: &[u16]) -> Vec<sock_filter> {
    let mut program = vec![
        // X = the offset of the destination connection id.
        statement(BPF_LDX | BPF_IMM, SHORT_HEADER_ID_OFFSET),
        statement(BPF_LD | BPF_B | BPF_ABS, 0),
        skip_unless(BPF_JSET, LONG_HEADER_BIT, 1),
        statement(BPF_LDX | BPF_IMM, LONG_HEADER_ID_OFFSET),
        // A = the first four bytes of the id. If they are the marker, return the slot number that follows them.
        statement(BPF_LD | BPF_W | BPF_IND, 0),
        skip_unless(BPF_JEQ, MARKER, 2),
        statement(BPF_LD | BPF_H | BPF_IND, SLOT_OFFSET as u32),
        statement(BPF_RET | BPF_A, 0),
        // Otherwise the client has chosen the id. It is random, and the same in all of the client's first packets, so
        // it serves as a hash. A = an index into `slots_for_new_connections`.
        statement(BPF_ALU | BPF_MOD | BPF_K, slots_for_new_connections.len() as u32),
    ];
    for (index, &slot_number) in (0..).zip(slots_for_new_connections) {
        program.push(skip_unless(BPF_JEQ, index, 1));
        program.push(statement(BPF_RET | BPF_K, slot_number.into()));
    }
    // This is never reached, but the kernel requires that a program ends in a return.
    program.push(statement(BPF_RET | BPF_K, 0));
    program
}

/// Returns an instruction that does not jump, like the C macro `BPF_STMT`.
fn statement(opcode: u32, operand: u32) -> sock_filter {
    sock_filter { code: opcode as u16, jt: 0, jf: 0, k: operand }
}

/// Returns an instruction that compares A with `operand`, and skips the next `skip_count` instructions if `condition`
/// is false.
fn skip_unless(condition: u32, operand: u32, skip_count: u8) -> sock_filter {
    sock_filter { jf: skip_count, ..statement(BPF_JMP | condition | BPF_K, operand) }
}
