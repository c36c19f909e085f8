//! Redis's event loop, generic over its multiplexer.
//!
//! Programs depend on one backend crate, such as `ae-epoll`, which re-exports all of this with
//! [`EventLoop`] bound to that backend. Depend on `ae-core` itself to write a backend (see
//! [`backend`]) or a library that works on all of them.
//!
//! Start at [`EventLoop`]. [`EventLoop::turn`] describes the order in which things happen.

// Rustdoc lists the methods of `EventLoop` in the order of these modules.

// The loop and its turn.
mod event_loop;
mod poll;
mod turn;

// The three features of Redis's ae: file events, sleep hooks and timers.
mod file;
mod hook;
mod timer;

// Features that are built on file events.
mod child;
mod remote;
mod signal;
mod trigger;
mod waker;

// Tuning, embedding, extending and observing.
mod busy_poll;
mod embed;
mod extension;
mod slow;
mod stats;

// Modules that do not depend on `EventLoop`.
pub mod backend;
mod error;
mod fork;
mod mask;
mod nonblocking;
mod serial;
mod time;
mod wait;

pub use backend::ApiState;
pub use child::ChildId;
pub use error::{AddError, Error, ErrorKind, Result};
pub use event_loop::EventLoop;
pub use file::{Attached, Event, Io};
pub use hook::HookId;
pub use mask::Mask;
pub use nonblocking::set_nonblocking;
pub use remote::{Handle, SendError, Sender};
pub use signal::{Signal, SignalId};
pub use slow::{HandlerKind, SlowHandler};
pub use stats::Stats;
pub use time::Time;
pub use timer::{Next, TimerEvent, TimerId};
pub use trigger::Trigger;
pub use turn::Turn;
pub use wait::wait;
