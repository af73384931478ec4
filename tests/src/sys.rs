//! The harness's only `unsafe`.
#![allow(unsafe_code)]

use std::fs::File;
use std::os::fd::AsRawFd;

/// Makes a TUN device in this thread's network namespace. It lasts as long as the file is open.
pub fn open_tun(name: &str) -> File {
    let tun =
        File::options().read(true).write(true).open("/dev/net/tun").expect("the link emulator needs /dev/net/tun");
    // SAFETY: zeros are a valid `ifreq`, which is all that `TUNSETIFF` reads and writes.
    let outcome = unsafe {
        let mut request: libc::ifreq = std::mem::zeroed();
        for (place, byte) in request.ifr_name[..15].iter_mut().zip(name.bytes()) {
            *place = byte as libc::c_char;
        }
        request.ifr_ifru.ifru_flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
        libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &mut request)
    };
    assert_eq!(outcome, 0, "{}", std::io::Error::last_os_error());
    tun
}
