//! The types in which the sandbox policy describes system calls and their arguments.
//!
//! An argument is identified by its index, counted from 0. Only its low 32 bits are compared.

use libc::{c_int, c_long};

/// Matches the uses of one system call whose arguments meet a condition.
pub struct SyscallRule {
    /// The system call's number, such as `SYS_read`.
    pub syscall: c_long,
    pub condition: Condition,
}

/// A condition on the arguments of a system call.
pub enum Condition {
    /// Any arguments match.
    Always,
    /// The argument has one of the values. There must be at least one value.
    OneOf { argument: u8, values: Vec<c_int> },
    /// The argument has none of the values.
    NoneOf { argument: u8, values: Vec<c_int> },
    /// All of the tests pass.
    Flags(Vec<FlagTest>),
    /// The call is a `getsockopt` or `setsockopt` for this option.
    SocketOption { level: c_int, name: c_int },
    /// The call is a `shutdown` with this `how`, on a socket that is not one of `excluded_sockets`.
    Shutdown { how: c_int, excluded_sockets: Vec<c_int> },
}

/// A test of an argument that is a set of bit flags. Flags that are neither required nor forbidden do not matter.
pub struct FlagTest {
    pub argument: u8,
    /// All of these flags must be set.
    pub required: c_int,
    /// All of these flags must be clear.
    pub forbidden: c_int,
}

/// System calls that fail with an error number, instead of killing the process.
pub struct FailingSyscalls {
    pub errno: c_int,
    pub rules: Vec<SyscallRule>,
}

/// Matches every use of `syscall`.
pub fn always(syscall: c_long) -> SyscallRule {
    when(syscall, Condition::Always)
}

/// Matches the uses of `syscall` that meet `condition`.
pub fn when(syscall: c_long, condition: Condition) -> SyscallRule {
    SyscallRule { syscall, condition }
}

impl Condition {
    pub fn one_of(argument: u8, values: &[c_int]) -> Self {
        Self::OneOf { argument, values: values.to_vec() }
    }

    pub fn none_of(argument: u8, values: &[c_int]) -> Self {
        Self::NoneOf { argument, values: values.to_vec() }
    }

    /// Matches if the argument has none of the `forbidden` flags set.
    pub fn without_flags(argument: u8, forbidden: c_int) -> Self {
        Self::Flags(vec![FlagTest { argument, required: 0, forbidden }])
    }
}
