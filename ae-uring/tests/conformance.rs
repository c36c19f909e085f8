//! The conformance suite, on the default ring, on one whose queues are always full, on one
//! without the newer flags, and on a backend that has lost its ring.
#![cfg(has_uring)]

use std::io;

use ae_uring::{ApiState, Uring};

ae_testkit::conformance!(Uring);
ae_testkit::conformance!(tiny, || Uring::builder().entries(2).build());
ae_testkit::conformance!(plain, || Uring::builder().plain(true).build());
ae_testkit::conformance!(ringless, without_a_ring);

/// Has the ring replaced while there is only one descriptor to be had, which the inner epoll set
/// takes. Each check has a process of its own, so the limit disturbs no other.
fn without_a_ring() -> io::Result<Uring> {
    use std::os::fd::AsRawFd;

    // The set would not take the number of a standard stream.
    let spare = std::fs::File::open("/dev/null")?;
    let spare = std::fs::File::from(ae_uring::backend::above_stdio(spare.into())?);
    let mut uring = Uring::create()?;
    let (usual, _) = test_support::limit_descriptors(spare.as_raw_fd() as usize + 1);
    drop(spare);
    // SAFETY: nothing is watched.
    let replaced = unsafe { uring.after_fork(&[]) };
    test_support::limit_descriptors(usual);
    replaced?;
    assert!(uring.degraded().is_some());
    Ok(uring)
}
