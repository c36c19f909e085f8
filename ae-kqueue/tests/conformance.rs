//! The conformance suite: on the system's kqueue or libkqueue if there is one, or else on the model.
#![cfg(any(has_kqueue, target_os = "linux"))]

#[cfg(not(has_kqueue))]
mod model;

#[cfg(has_kqueue)]
use ae_kqueue::Kqueue;
#[cfg(not(has_kqueue))]
use model::{Kqueue, System};

// On the model this is FreeBSD.
ae_testkit::conformance!(Kqueue);
#[cfg(not(has_kqueue))]
ae_testkit::conformance!(macos, || model::on(System::MacOs));
#[cfg(not(has_kqueue))]
ae_testkit::conformance!(netbsd, || model::on(System::NetBsd));
#[cfg(not(has_kqueue))]
ae_testkit::conformance!(openbsd, || model::on(System::OpenBsd));
