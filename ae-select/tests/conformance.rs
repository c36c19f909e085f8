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
