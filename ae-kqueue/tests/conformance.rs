//! The conformance suite: on the system's kqueue or libkqueue if there is one, or else on the model.
#![cfg(any(has_kqueue, target_os = "linux"))]

#[cfg(not(has_kqueue))]
mod model;

#[cfg(has_kqueue)]
use ae_kqueue::Kqueue;
#[cfg(not(has_kqueue))]
use model::{Kqueue, sys::System};

ae_testkit::conformance!(Kqueue);
#[cfg(not(has_kqueue))]
ae_testkit::conformance!(write_first, || model::on(System::WriteFirst));
#[cfg(not(has_kqueue))]
ae_testkit::conformance!(macos, || model::on(System::MacOs));
