//! The classic BPF program that picks the UDP slot for each datagram. It sees the UDP payload.

use std::io;
use std::os::fd::AsFd;

use libc::{
    BPF_A, BPF_ABS, BPF_ALU, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_K, BPF_LD, BPF_LDX,
    BPF_MOD, BPF_RET, BPF_W, sock_filter, sock_fprog,
};
use nix::sys::socket::{setsockopt, sockopt};
use taberna_ipc::connection_id::{MARKER, SLOT_OFFSET};

/// RFC 8999 §5: the header's form, and where each form has the destination id.
const LONG_HEADER: u32 = 0x80;
const ID_IN_SHORT_HEADER: u32 = 1;
const ID_IN_LONG_HEADER: u32 = 6;

/// Replaces the group's program in one step. Ids that are not ours are spread over `targets`.
pub fn attach(any_member: &impl AsFd, targets: &[u16]) -> io::Result<()> {
    let mut program = program(targets);
    let program = sock_fprog { len: program.len() as u16, filter: program.as_mut_ptr() };
    Ok(setsockopt(any_member, sockopt::AttachReusePortCbpf, &program)?)
}

fn program(targets: &[u16]) -> Vec<sock_filter> {
    let step = |code: u32, k: u32| sock_filter { code: code as u16, jt: 0, jf: 0, k };
    let or_skip = |test: u32, k: u32, skipped: u8| sock_filter { jf: skipped, ..step(BPF_JMP | test | BPF_K, k) };
    let mut program = vec![
        step(BPF_LDX | BPF_IMM, ID_IN_SHORT_HEADER),
        step(BPF_LD | BPF_B | BPF_ABS, 0),
        or_skip(BPF_JSET, LONG_HEADER, 1),
        step(BPF_LDX | BPF_IMM, ID_IN_LONG_HEADER),
        step(BPF_LD | BPF_W | BPF_IND, 0),
        or_skip(BPF_JEQ, MARKER, 2),
        step(BPF_LD | BPF_H | BPF_IND, SLOT_OFFSET as u32),
        step(BPF_RET | BPF_A, 0),
        // A client's first id is random, and the same in all of its first packets.
        step(BPF_ALU | BPF_MOD | BPF_K, targets.len() as u32),
    ];
    for (choice, &slot) in (0..).zip(targets) {
        program.extend([or_skip(BPF_JEQ, choice, 1), step(BPF_RET | BPF_K, slot.into())]);
    }
    // Never reached, but a program must end in a return.
    program.push(step(BPF_RET | BPF_K, 0));
    program
}
