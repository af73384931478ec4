//! Safe wrappers for the system calls and libc functions that neither std nor nix wraps safely. This is the crate's
//! only `unsafe` code.
//!
//! Some functions here may be called only while a child is starting, and their comments say so. A system call that is
//! made after the start must also be allowed in `startup/sandbox/policy.rs`.
#![allow(unsafe_code)]

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::sync::atomic::AtomicU64;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Closes all descriptors above standard error. The program that started the master may have left some open.
///
/// A child must call this first, before anything in it opens a descriptor.
pub fn close_inherited_descriptors() {
    const FIRST_DESCRIPTOR: RawFd = libc::STDERR_FILENO + 1;
    /// Without `close_range`, only the numbers below this are closed. Inherited descriptors have low numbers.
    const FALLBACK_END: RawFd = 1024;

    // SAFETY: at the start of a child, nothing owns a descriptor above standard error.
    unsafe {
        if libc::syscall(libc::SYS_close_range, FIRST_DESCRIPTOR, u32::MAX, 0) == 0 {
            return;
        }
        // Linux before 5.9 has no `close_range`. Most of these numbers are not open, so errors are expected.
        for descriptor in FIRST_DESCRIPTOR..FALLBACK_END {
            libc::close(descriptor);
        }
    }
}

/// Configures glibc's `malloc`. A child must call this before it starts a thread.
///
/// One arena is enough, because the threads beside the event loop allocate little. The two thresholds are raised so
/// that allocating and freeing a chunk of a response body needs no system call.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    {
        /// Only allocations of at least this size get a memory mapping of their own.
        const MMAP_THRESHOLD: libc::c_int = 512 * 1024;
        /// Free memory at the top of the heap is returned to the kernel only when there is this much.
        const TRIM_THRESHOLD: libc::c_int = 4 * 1024 * 1024;

        // SAFETY: `mallopt` takes no pointers, and no other thread exists yet.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, 1);
            libc::mallopt(libc::M_MMAP_THRESHOLD, MMAP_THRESHOLD);
            libc::mallopt(libc::M_TRIM_THRESHOLD, TRIM_THRESHOLD);
        }
    }
}

/// Removes the pages of the executable's code and constants from this process's resident memory.
///
/// Most pages that a process touches while it starts are never used again, and the kernel is slow to reclaim mapped
/// pages of code by itself. A page that is used again is mapped again from the page cache.
pub fn release_start_up_pages() {
    // SAFETY: the callback does not use its data pointer, so that may be null.
    unsafe { libc::dl_iterate_phdr(Some(release_read_only_segments), std::ptr::null_mut()) };
}

/// The callback for `dl_iterate_phdr`. It releases the pages of the first loaded object, which is the executable.
///
/// # Safety
///
/// `object` must point to libc's description of a loaded object.
unsafe extern "C" fn release_read_only_segments(
    object: *mut libc::dl_phdr_info,
    _info_size: usize,
    _data: *mut libc::c_void,
) -> libc::c_int {
    /// Any result other than 0 makes `dl_iterate_phdr` stop.
    const STOP_ITERATION: libc::c_int = 1;

    // SAFETY: libc's description is valid during this call. A segment that is not writable is an unchanged mapping of
    // the file, so it has the same contents afterwards. Only pages that lie wholly inside such a segment are released.
    unsafe {
        let object = &*object;
        let page_size = libc::getauxval(libc::AT_PAGESZ);
        let segments = std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into());
        for segment in segments {
            let is_writable = segment.p_flags & libc::PF_W != 0;
            if segment.p_type != libc::PT_LOAD || is_writable {
                continue;
            }
            let segment_start = object.dlpi_addr + segment.p_vaddr;
            let segment_end = segment_start + segment.p_filesz;
            let pages_start = segment_start.next_multiple_of(page_size);
            let pages_end = segment_end / page_size * page_size;
            let length = pages_end.saturating_sub(pages_start) as usize;
            // If this fails, the pages only stay resident.
            libc::madvise(pages_start as *mut _, length, libc::MADV_DONTNEED);
        }
    }
    STOP_ITERATION
}

/// Makes glibc resolve host names only by `/etc/hosts` and DNS, whatever `nsswitch.conf` says. These two services are
/// built into glibc, and the sandbox does not let it load the module of any other.
///
/// The caller must not have started another thread.
pub fn use_built_in_resolver() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, services: *const libc::c_char) -> libc::c_int;
        }
        // SAFETY: both arguments are C strings, and no other thread exists.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}

/// Maps a whole memfd as an array of atomics that other processes share. The mapping lasts until the process exits.
///
/// The memfd must come from the master, which seals its size. The sandbox forbids shared mappings, so a child must call
/// this before it enters the sandbox.
pub fn map_shared_memory(memfd: BorrowedFd) -> io::Result<&'static [AtomicU64]> {
    let file_size = nix::sys::stat::fstat(memfd)?.st_size;
    let Some(size) = usize::try_from(file_size).ok().and_then(NonZeroUsize::new) else {
        return Err(io::ErrorKind::InvalidInput.into());
    };
    // SAFETY: the mapping is new, page-aligned and never unmapped. The file's size is sealed, so no page can disappear.
    // Any bits are a valid `AtomicU64`, and other processes may change atomics at any time.
    unsafe {
        let start = mmap(None, size, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, memfd, 0)?;
        Ok(std::slice::from_raw_parts(start.as_ptr().cast(), size.get() / size_of::<AtomicU64>()))
    }
}

/// Reads up to `max_length` bytes at `offset` in `file`, appends them to `buffer`, and returns how many there were.
///
/// It panics unless `buffer` has spare capacity for `max_length` bytes. With `cached_only`, it reads only from the page
/// cache, and fails where it would have to wait for the disk.
pub fn read_at(
    file: BorrowedFd,
    buffer: &mut Vec<u8>,
    max_length: usize,
    offset: u64,
    cached_only: bool,
) -> io::Result<usize> {
    let spare_capacity = &mut buffer.spare_capacity_mut()[..max_length];
    let iovec = libc::iovec { iov_base: spare_capacity.as_mut_ptr().cast(), iov_len: spare_capacity.len() };
    let offset = libc::off_t::try_from(offset).map_err(|_| io::ErrorKind::InvalidInput)?;
    let flags = if cached_only { libc::RWF_NOWAIT } else { 0 };
    // SAFETY: `iovec` describes spare capacity of `buffer`, and the kernel initializes its first `bytes_read` bytes.
    unsafe {
        let bytes_read = Errno::result(libc::preadv2(file.as_raw_fd(), &iovec, 1, offset, flags))? as usize;
        assert!(bytes_read <= max_length, "the kernel claims to have read more than was asked for");
        buffer.set_len(buffer.len() + bytes_read);
        Ok(bytes_read)
    }
}

/// Marks a type whose descriptor stays open, and stays the same, for as long as the value exists. The safety of
/// [`register_with_event_loop`] depends on that.
pub trait HoldsDescriptor: AsRawFd {}
impl HoldsDescriptor for OwnedFd {}
impl HoldsDescriptor for BorrowedFd<'_> {}
impl HoldsDescriptor for std::net::TcpStream {}
impl HoldsDescriptor for nix::sys::signalfd::SignalFd {}
impl HoldsDescriptor for taberna_ipc::channel::Channel {}

/// Registers the descriptor of `owner` with tokio, so that tasks can wait until it is ready. The caller must never
/// replace the `owner` inside the result with another value.
pub fn register_with_event_loop<T: HoldsDescriptor>(owner: T, interest: Interest) -> io::Result<AsyncFd<T>> {
    // SAFETY: the descriptor stays open and the same until `owner` is dropped, and no caller replaces `owner`.
    Ok(unsafe { AsyncFd::register_with_interest(owner, interest) }?)
}

/// Returns how many of the bytes written to `socket` the peer has not acknowledged yet, or 0 on an error. This includes
/// the bytes that the kernel has not sent yet.
pub fn unacknowledged_bytes(socket: BorrowedFd) -> u64 {
    let mut byte_count: libc::c_int = 0;
    // SAFETY: `TIOCOUTQ` writes one int, or fails and writes nothing.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut byte_count) };
    u64::try_from(byte_count).unwrap_or(0)
}

/// Returns the kernel's statistics of a TCP connection. Fields that this kernel does not have are 0.
pub fn tcp_info(socket: BorrowedFd) -> io::Result<libc::tcp_info> {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: a `tcp_info` has only integers, so any bytes are valid in it. The kernel writes at most `length` bytes.
    unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let info_pointer = (&raw mut info).cast();
        Errno::result(libc::getsockopt(socket.as_raw_fd(), libc::SOL_TCP, libc::TCP_INFO, info_pointer, &mut length))?;
        Ok(info)
    }
}
