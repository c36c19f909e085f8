//! Asking the system who is at the other end of a Unix socket.

use std::io;

use socket2::Socket;

use crate::Credentials;

#[cfg(any(target_os = "linux", target_os = "android"))]
pub(crate) fn peer_credentials(socket: &Socket) -> io::Result<Credentials> {
    let peer = nix::sys::socket::getsockopt(socket, nix::sys::socket::sockopt::PeerCredentials)?;
    // A process in another pid namespace has the pid 0 here.
    let pid = u32::try_from(peer.pid()).ok().filter(|&pid| pid != 0);
    Ok(Credentials { uid: peer.uid(), gid: peer.gid(), pid })
}

#[cfg(any(target_os = "illumos", target_os = "solaris"))]
pub(crate) fn peer_credentials(socket: &Socket) -> io::Result<Credentials> {
    let mut peer = std::ptr::null_mut();
    // SAFETY: on success `getpeerucred` stores a new `ucred_t` in `peer`, which is read and then
    // freed once. On failure `peer` is not used. nix has no `getpeerucred`.
    unsafe {
        nix::errno::Errno::result(libc::getpeerucred(
            std::os::fd::AsRawFd::as_raw_fd(socket),
            &mut peer,
        ))?;
        let (uid, gid) = (libc::ucred_geteuid(peer), libc::ucred_getegid(peer));
        let pid = u32::try_from(libc::ucred_getpid(peer)).ok();
        libc::ucred_free(peer);
        Ok(Credentials { uid, gid, pid })
    }
}

#[cfg(not(any(
    target_os = "linux",
    target_os = "android",
    target_os = "illumos",
    target_os = "solaris"
)))]
pub(crate) fn peer_credentials(socket: &Socket) -> io::Result<Credentials> {
    let (uid, gid) = nix::unistd::getpeereid(socket)?;
    Ok(Credentials { uid: uid.as_raw(), gid: gid.as_raw(), pid: None })
}
