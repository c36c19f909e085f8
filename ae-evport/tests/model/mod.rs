//! The shipped backend, with a model of the kernel in the place of its `sys` module.

#[path = "../../src/event.rs"]
pub(crate) mod event;
#[allow(unreachable_pub, reason = "the library exports it")]
#[path = "../../src/evport.rs"]
mod evport;
#[path = "../../src/port.rs"]
mod port;

mod kernel;
pub(crate) mod sys;

pub(crate) use evport::Evport;

/// A backend on the model of this system's kernel.
pub(crate) fn on(system: sys::System) -> std::io::Result<Evport> {
    sys::SYSTEM.set(system);
    ae_core::ApiState::create()
}
