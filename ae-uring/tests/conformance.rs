//! The conformance suite, on the default ring, on one whose queues are always full, and on one
//! without the newer flags.
#![cfg(target_os = "linux")]

use ae_uring::Uring;

ae_testkit::conformance!(Uring);
ae_testkit::conformance!(tiny, || Uring::builder().entries(2).build());
ae_testkit::conformance!(plain, || Uring::builder().plain(true).build());
