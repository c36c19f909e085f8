//! The conformance suite, and the end of the set as a direct caller of the backend meets it.

use ae_select::{ApiState, Mask, Select};

ae_testkit::conformance!(Select);

#[test]
fn the_backend_itself_refuses_what_does_not_fit() {
    let mut select = Select::create().unwrap();
    for fd in [-1, libc::FD_SETSIZE as i32, i32::MAX] {
        // SAFETY: the descriptor is refused, so nothing has to stay open.
        let refusal = unsafe { select.add_event(fd, Mask::NONE, Mask::BOTH) }.unwrap_err();
        assert_eq!(refusal.raw_os_error(), Some(libc::ERANGE));
        select.del_event(fd, Mask::BOTH).unwrap();
    }
}

#[test]
fn the_highest_descriptor_is_reported_first() {
    use std::os::fd::AsRawFd;

    let mut select = Select::create().unwrap();
    let (a, b) = std::os::unix::net::UnixStream::pair().unwrap();
    let (a, b) = (a.as_raw_fd(), b.as_raw_fd());
    for fd in [a, b] {
        // SAFETY: the sockets are open for as long as the backend is used.
        unsafe { select.add_event(fd, Mask::NONE, Mask::WRITABLE) }.unwrap();
    }
    let mut fired = ae_select::backend::Fired::new();
    select.poll(None, &mut fired).unwrap();
    assert_eq!(fired.iter().map(|(fd, _)| fd).collect::<Vec<_>>(), [a.max(b), a.min(b)]);
}
