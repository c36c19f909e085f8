//! Stand-ins for the C library's socket calls, which make Linux answer as another kernel does.
//!
//! Each quirk names the function in that kernel's source that it is taken from. Until a test calls
//! [`imitate`], which holds for its process, every call is passed on as it is.
//! `AE_IMITATE=MacOs` (or `FreeBsd`, or `Illumos`) starts every test of the suite on that system.
#![cfg(target_os = "linux")]

use std::ptr::null_mut;
use std::sync::LazyLock;
use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Relaxed;

use libc::{c_int, c_void, sockaddr, socklen_t, syscall};
use nix::errno::Errno;

use crate::needs::{SYSTEMS, System};

static SYSTEM: LazyLock<AtomicU8> = LazyLock::new(|| {
    let name = std::env::var("AE_IMITATE").unwrap_or("Linux".into());
    let system = SYSTEMS.into_iter().find(|system| format!("{system:?}") == name);
    AtomicU8::new(tell_ae_net(system.expect("AE_IMITATE is Linux, MacOs, FreeBsd or Illumos")))
});

/// Switches on what ae-net does only on macOS, and returns the system's number.
fn tell_ae_net(system: System) -> u8 {
    ae_net::sim::__private::ACCEPT_CAN_LOSE_A_CLIENT.store(system == System::MacOs, Relaxed);
    system as u8
}

pub(crate) fn imitate(system: System) {
    eprintln!("as on {system:?}");
    SYSTEM.store(tell_ae_net(system), Relaxed);
}

pub(crate) fn system() -> System {
    SYSTEMS[usize::from(SYSTEM.load(Relaxed))]
}

fn fail(errno: Errno) -> c_int {
    errno.set();
    -1
}

/// Whether the socket can neither send nor receive any more.
fn has_ended_both_ways(fd: c_int) -> bool {
    // A socket that never connected has `POLLHUP` alone.
    let both = libc::POLLHUP | libc::POLLRDHUP;
    let mut entry = libc::pollfd { fd, events: both, revents: 0 };
    // SAFETY: `entry` is the one element. nix has no `POLLRDHUP`.
    unsafe { libc::poll(&mut entry, 1, 0) };
    entry.revents & both == both
}

/// The state in Linux's numbering, or `None` for a Unix socket.
fn tcp_state(fd: c_int) -> Option<u8> {
    let mut state = 0_u8;
    // SAFETY: the state is the first byte of `tcp_info`, and only that is asked for.
    let result = unsafe {
        getsockopt(fd, libc::IPPROTO_TCP, libc::TCP_INFO, (&raw mut state).cast(), &mut 1)
    };
    (result == 0).then_some(state)
}

/// Whether `getpeername` and `setsockopt` give `EINVAL`. See xnu's `getpeername` and `sosetoptlock`,
/// and illumos's `so_getpeername` and `so_setsockopt`.
fn is_shut_down(fd: c_int) -> bool {
    /// `FIN_WAIT1`, `FIN_WAIT2`, `LAST_ACK` and `CLOSING`.
    const END_SENT: [u8; 4] = [4, 5, 9, 11];
    match system() {
        System::MacOs => has_ended_both_ways(fd),
        System::Illumos => tcp_state(fd).is_some_and(|state| END_SENT.contains(&state)),
        System::Linux | System::FreeBsd => false,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getpeername(fd: c_int, address: *mut sockaddr, len: *mut socklen_t) -> c_int {
    if is_shut_down(fd) {
        return fail(Errno::EINVAL);
    }
    // FreeBSD's `soisdisconnected` also disconnects a Unix socket whose peer has closed.
    if system() == System::FreeBsd && tcp_state(fd).is_none() && has_ended_both_ways(fd) {
        return fail(Errno::ENOTCONN);
    }
    // SAFETY: this is the caller's own call, made directly.
    unsafe { syscall(libc::SYS_getpeername, fd, address, len) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    len: socklen_t,
) -> c_int {
    if is_shut_down(fd) {
        return fail(Errno::EINVAL);
    }
    // SAFETY: this is the caller's own call, made directly.
    unsafe { syscall(libc::SYS_setsockopt, fd, level, name, value, len) as c_int }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn accept4(
    fd: c_int,
    address: *mut sockaddr,
    len: *mut socklen_t,
    flags: c_int,
) -> c_int {
    // SAFETY: this is the caller's own call, made directly.
    let accept = |address: *mut sockaddr, len: *mut socklen_t| unsafe {
        syscall(libc::SYS_accept4, fd, address, len, flags) as c_int
    };
    let (system, accepted) = (system(), accept(address, len));
    if accepted >= 0 || Errno::last() != Errno::EMFILE || system != System::MacOs {
        return accepted;
    }
    // xnu's `accept_nocancel` takes the client first, and closes it if it finds no descriptor.
    let (usual, _) = test_support::limit_descriptors(usize::MAX);
    let client = Errno::result(accept(null_mut(), null_mut()));
    test_support::limit_descriptors(usual);
    fail(client.and_then(nix::unistd::close).err().unwrap_or(Errno::EMFILE))
}

/// Only Linux reports an error when a Unix peer closes with input unread. See `unp_disconnect` in
/// xnu and FreeBSD.
fn is_unreported(fd: c_int, error: c_int) -> bool {
    let is_bsd = matches!(system(), System::MacOs | System::FreeBsd);
    is_bsd && error == libc::ECONNRESET && tcp_state(fd).is_none()
}

#[unsafe(no_mangle)]
unsafe extern "C" fn recv(fd: c_int, buffer: *mut c_void, len: usize, flags: c_int) -> isize {
    // SAFETY: this is the caller's own call by another name.
    let count = unsafe { libc::recvfrom(fd, buffer, len, flags, null_mut(), null_mut()) };
    let error = Errno::last_raw();
    if count < 0 && is_unreported(fd, error) {
        return 0;
    }
    Errno::set_raw(error);
    count
}

#[unsafe(no_mangle)]
unsafe extern "C" fn getsockopt(
    fd: c_int,
    level: c_int,
    name: c_int,
    value: *mut c_void,
    len: *mut socklen_t,
) -> c_int {
    // SAFETY: this is the caller's own call, made directly, and `SO_ERROR` is an `int`.
    unsafe {
        let result = syscall(libc::SYS_getsockopt, fd, level, name, value, len) as c_int;
        let is_error = result == 0 && (level, name) == (libc::SOL_SOCKET, libc::SO_ERROR);
        if is_error && is_unreported(fd, *value.cast()) {
            *value.cast::<c_int>() = 0;
        }
        result
    }
}

/// Whether the size of the send queue reads as zero.
fn hides_send_queue(fd: c_int) -> bool {
    const CLOSED: u8 = 7;
    match system() {
        System::Linux => false,
        // `uipc_send` puts a Unix socket's bytes straight into its peer's buffer.
        System::MacOs => tcp_state(fd).is_none(),
        // `soisdisconnected` also drops what is queued.
        System::FreeBsd => tcp_state(fd).is_none_or(|state| state == CLOSED),
        System::Illumos => true,
    }
}

/// The library's is variadic, and Linux passes the third argument in the same way in either case.
#[unsafe(no_mangle)]
unsafe extern "C" fn ioctl(fd: c_int, request: libc::Ioctl, argument: *mut c_void) -> c_int {
    // SAFETY: this is the caller's own call, made directly, and `TIOCOUTQ` writes an `int`.
    unsafe {
        if request == libc::TIOCOUTQ && hides_send_queue(fd) {
            *argument.cast::<c_int>() = 0;
            return 0;
        }
        syscall(libc::SYS_ioctl, fd, request, argument) as c_int
    }
}
