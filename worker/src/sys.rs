//! The crate's only `unsafe`: system calls that neither std nor nix wraps safely.
#![allow(unsafe_code)]

use std::io;
use std::num::NonZeroUsize;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::AtomicU64;

use nix::errno::Errno;
use nix::sys::mman::{MapFlags, ProtFlags, mmap};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// Closes whatever the master's own parent left open. Call it before anything else opens a descriptor.
pub fn close_inherited_descriptors() {
    // SAFETY: at the start of a child nothing owns a descriptor above standard error.
    unsafe {
        if libc::syscall(libc::SYS_close_range, 3, u32::MAX, 0) != 0 {
            // Before Linux 5.9. Inherited descriptors have low numbers.
            (3..1024).for_each(|number| _ = libc::close(number));
        }
    }
}

/// One arena, since helper threads allocate little, and no system call for each body chunk allocated and freed.
pub fn tune_allocator() {
    #[cfg(target_env = "gnu")]
    // SAFETY: `mallopt` takes no pointers, and no other thread exists yet.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
        libc::mallopt(libc::M_MMAP_THRESHOLD, 512 * 1024);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 4 * 1024 * 1024);
    }
}

/// Unmaps the executable's code and constants; what is used again comes back from the page cache. Most of what a start
/// touches never is, and the kernel is slow to take back pages of code that are mapped.
pub fn release_start_up_pages() {
    unsafe extern "C" fn of_executable(object: *mut libc::dl_phdr_info, _: usize, _: *mut libc::c_void) -> libc::c_int {
        // SAFETY: libc describes a loaded object. A segment that is not writable is a plain view of the file, so it
        // reads the same afterwards, and only pages that lie wholly in it are dropped.
        unsafe {
            let (object, page) = (&*object, libc::getauxval(libc::AT_PAGESZ));
            let segments = std::slice::from_raw_parts(object.dlpi_phdr, object.dlpi_phnum.into());
            for segment in segments.iter().filter(|it| it.p_type == libc::PT_LOAD && it.p_flags & libc::PF_W == 0) {
                let start = object.dlpi_addr + segment.p_vaddr;
                let (first, end) = (start.next_multiple_of(page), (start + segment.p_filesz) / page * page);
                libc::madvise(first as *mut _, end.saturating_sub(first) as usize, libc::MADV_DONTNEED);
            }
        }
        // The executable comes first, and this ends the walk.
        1
    }
    // SAFETY: the callback uses no data of ours.
    unsafe { libc::dl_iterate_phdr(Some(of_executable), std::ptr::null_mut()) };
}

/// Maps a whole memfd, for the rest of the process's life, as counters shared with other processes.
pub fn map_shared(memory: BorrowedFd) -> io::Result<&'static [AtomicU64]> {
    let size = usize::try_from(nix::sys::stat::fstat(memory)?.st_size).ok().and_then(NonZeroUsize::new);
    let size = size.ok_or(io::ErrorKind::InvalidInput)?;
    // SAFETY: the mapping is new, page-aligned and never unmapped. The master sealed the file's size, so no page
    // can vanish. Any bits are a valid `AtomicU64`, and atomics may be changed by others at any time.
    unsafe {
        let start = mmap(None, size, ProtFlags::PROT_READ | ProtFlags::PROT_WRITE, MapFlags::MAP_SHARED, memory, 0)?;
        Ok(std::slice::from_raw_parts(start.as_ptr().cast(), size.get() / size_of::<AtomicU64>()))
    }
}

/// Appends up to `limit` bytes from `offset` to `buffer`, which must have room for them.
/// With `cached_only` it fails rather than wait for the disk.
pub fn read_at(
    file: BorrowedFd,
    buffer: &mut Vec<u8>,
    limit: usize,
    offset: u64,
    cached_only: bool,
) -> io::Result<usize> {
    let room = &mut buffer.spare_capacity_mut()[..limit];
    let vector = libc::iovec { iov_base: room.as_mut_ptr().cast(), iov_len: room.len() };
    let offset = libc::off_t::try_from(offset).map_err(|_| io::ErrorKind::InvalidInput)?;
    let flags = if cached_only { libc::RWF_NOWAIT } else { 0 };
    // SAFETY: the vector describes spare capacity of `buffer`, of which the kernel initializes `count` bytes.
    unsafe {
        let count = Errno::result(libc::preadv2(file.as_raw_fd(), &vector, 1, offset, flags))? as usize;
        assert!(count <= limit, "the kernel claims to have read more than was asked for");
        buffer.set_len(buffer.len() + count);
        Ok(count)
    }
}

/// A type that keeps one descriptor open for its whole life.
pub trait HoldsDescriptor: AsRawFd {}
impl HoldsDescriptor for OwnedFd {}
impl HoldsDescriptor for BorrowedFd<'_> {}
impl HoldsDescriptor for std::net::TcpStream {}
impl HoldsDescriptor for nix::sys::signalfd::SignalFd {}
impl HoldsDescriptor for taberna_ipc::channel::Channel {}

/// Puts a descriptor on the event loop.
pub fn register<T: HoldsDescriptor>(owner: T, interest: Interest) -> io::Result<AsyncFd<T>> {
    // SAFETY: the descriptor stays open and the same until `owner` is dropped, and we never replace `owner`.
    Ok(unsafe { AsyncFd::register_with_interest(owner, interest) }?)
}

/// How many written bytes the peer has not acknowledged.
pub fn unacknowledged(socket: BorrowedFd) -> u64 {
    let mut count: libc::c_int = 0;
    // SAFETY: `TIOCOUTQ` writes one int, or fails and leaves it at 0.
    unsafe { libc::ioctl(socket.as_raw_fd(), libc::TIOCOUTQ, &mut count) };
    u64::try_from(count).unwrap_or(0)
}

pub fn tcp_info(socket: BorrowedFd) -> io::Result<libc::tcp_info> {
    let mut length = size_of::<libc::tcp_info>() as libc::socklen_t;
    // SAFETY: it holds only integers, and the kernel writes at most `length` bytes.
    unsafe {
        let mut info: libc::tcp_info = std::mem::zeroed();
        let place = (&raw mut info).cast();
        Errno::result(libc::getsockopt(socket.as_raw_fd(), libc::SOL_TCP, libc::TCP_INFO, place, &mut length))?;
        Ok(info)
    }
}

/// The sandbox lets libc load no name service module. These two are built in.
pub fn use_built_in_resolver() {
    #[cfg(target_env = "gnu")]
    {
        unsafe extern "C" {
            fn __nss_configure_lookup(database: *const libc::c_char, services: *const libc::c_char) -> libc::c_int;
        }
        // SAFETY: both are C strings, and no other thread exists.
        unsafe { __nss_configure_lookup(c"hosts".as_ptr(), c"files dns".as_ptr()) };
    }
}
