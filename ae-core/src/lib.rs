//! Redis's event loop, generic over its multiplexer.
//!
//! Programs depend on one backend crate, such as `ae-epoll`, which re-exports all of this with
//! [`EventLoop`] bound to that backend. Depend on `ae-core` itself to write a backend (see
//! [`backend`]) or a library that works on all of them.
//!
//! Start at [`EventLoop`]. [`EventLoop::turn`] describes the order in which things happen.

pub mod backend;
mod child;
mod embed;
mod error;
mod event_loop;
mod extension;
mod file;
mod fork;
mod hook;
mod mask;
mod nonblocking;
mod remote;
mod serial;
mod signal;
mod slow;
mod stats;
mod time;
mod timer;
mod turn;
mod wait;
mod waker;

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
pub use turn::Turn;
pub use wait::wait;
