//! The shipped backend, with a model of the kernel in the place of its `sys` module.

#[path = "../../src/changes.rs"]
mod changes;
#[path = "../../src/fallback.rs"]
mod fallback;
#[path = "../../src/kind.rs"]
mod kind;
#[allow(unreachable_pub, reason = "the library exports it")]
#[path = "../../src/kqueue.rs"]
mod kqueue;
#[path = "../../src/queue.rs"]
mod queue;

mod filter;
mod kernel;
pub(crate) mod sys;
mod system;

pub(crate) use kqueue::Kqueue;
pub(crate) use system::System;

/// A backend on the model of this system's kernel.
pub(crate) fn on(system: System) -> std::io::Result<Kqueue> {
    sys::SYSTEM.set(system);
    ae_core::ApiState::create()
}
