//! The system call that has no safe wrapper. This is the only `unsafe` code in the harness.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

/// Makes a TUN device in this thread's network namespace. It lasts as long as the file is open.
pub fn open_tun(name: &str) -> File {
    let tun =
        File::options().read(true).write(true).open("/dev/net/tun").expect("the link emulator needs /dev/net/tun");
    // SAFETY: zeros are a valid `ifreq`, which is all that `TUNSETIFF` reads and writes.
    let result = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        for (name_byte, byte) in request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(name.bytes()) {
            *name_byte = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &mut request)
    };
    assert_eq!(result, 0, "{}", std::io::Error::last_os_error());
    tun
}
