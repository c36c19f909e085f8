//! A simulated backend with a virtual clock, for testing handlers.
//!
//! Time passes only while the loop sleeps, and a sleep advances the clock instantly. Nothing is
//! ready unless a [`Control`] says so. The same seed and the same script give the same run, as long
//! as the versions of this crate and of `ae-core` are the same. So assert what must hold for every
//! seed, and not what one seed happens to do.
//!
//! ```
//! use ae_core::{EventLoop, Time};
//! use ae_testkit::sim::Sim;
//! use std::time::Duration;
//!
//! let day = Duration::from_secs(24 * 60 * 60);
//! let mut el = EventLoop::with_backend(Sim::new(7));
//! el.call_after(day, |_, _| {});
//! el.run_until_idle(&mut ())?;
//! assert_eq!(el.now(), Time::from_nanos(0) + day);
//! # Ok::<(), std::io::Error>(())
//! ```

mod control;
mod faults;
mod world;

use std::cell::RefCell;
use std::io;
use std::os::fd::RawFd;
use std::rc::Rc;
use std::time::Duration;

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask, Time};
pub use control::{Control, StandIn, Target};
pub use faults::Fault;
use world::World;

/// The simulated backend. Its clock starts at zero. `create` and `default` use the seed 0.
///
/// Where a real loop would hang, a poll fails with [`io::ErrorKind::Deadlock`]: when nothing can
/// end its sleep, and after very many polls (now a million) in which no time has passed.
#[derive(Debug)]
pub struct Sim(Control);

impl Sim {
    /// Makes a simulation with no faults. `seed` decides when the faults that you enable occur.
    pub fn new(seed: u64) -> Sim {
        Sim(Control(Rc::new(RefCell::new(World::new(seed)))))
    }

    /// A handle on this simulation. From a loop, call `el.backend().control()`.
    pub fn control(&self) -> Control {
        self.0.clone()
    }
}

impl Default for Sim {
    fn default() -> Sim {
        Sim::new(0)
    }
}

impl ApiState for Sim {
    fn create() -> io::Result<Sim> {
        Ok(Sim::default())
    }

    fn name(&self) -> &'static str {
        "sim"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        let mut world = self.0.world();
        if old.is_empty() && world.faults.should_inject(Fault::FailedWatch) {
            return Err(io::Error::from_raw_os_error(libc::ENOMEM));
        }
        world.watch(fd, new);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        self.0.world().watch(fd, Mask::NONE);
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.0.world().poll(timeout, fired)
    }

    fn is_simulated(&self) -> bool {
        true
    }

    fn now(&self) -> Time {
        self.0.now()
    }

    fn sleep(&mut self, duration: Duration) {
        self.0.advance(duration);
    }
}
