//! The shipped backend, with a model of the kernel in the place of its `sys` module.

#[path = "../../src/changes.rs"]
mod changes;
#[path = "../../src/kind.rs"]
mod kind;
#[allow(unreachable_pub, reason = "the library exports it")]
#[path = "../../src/kqueue.rs"]
mod kqueue;
#[path = "../../src/queue.rs"]
mod queue;

mod filter;
pub(crate) mod sys;

pub(crate) use kqueue::Kqueue;

/// A backend on a kernel with these habits.
pub(crate) fn on(system: sys::System) -> std::io::Result<Kqueue> {
    sys::SYSTEM.set(system);
    ae_core::ApiState::create()
}
