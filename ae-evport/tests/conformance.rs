//! The conformance suite: on the system's event ports if it has them, or else on the model.
#![cfg(any(has_evport, target_os = "linux"))]

#[cfg(not(has_evport))]
mod model;

#[cfg(has_evport)]
use ae_evport::Evport;
#[cfg(not(has_evport))]
use model::{Evport, sys::System};

ae_testkit::conformance!(Evport);
#[cfg(not(has_evport))]
ae_testkit::conformance!(solaris, || model::on(System::Solaris));
