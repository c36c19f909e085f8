//! The conformance suite on the example backend.

#[path = "../examples/poll/backend.rs"]
mod backend;

use backend::Poll;

ae_testkit::conformance!(Poll);
