//! The checks of completion I/O, on the default ring and on one that is short of everything.
#![cfg(has_uring)]

use ae_uring::{ApiState, Uring};

ae_testkit::completions_conformance!(default, Uring::create);
ae_testkit::completions_conformance!(starved, || {
    Uring::builder().receive_buffers(2).entries(2).build()
});
