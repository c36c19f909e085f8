//! What a test holds of a simulation.

use std::cell::{RefCell, RefMut};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{Io, Mask, Time};

use super::Fault;
use super::world::World;

/// Scripts a [`Sim`](super::Sim). Clones share it, and may be used from handlers.
#[derive(Clone, Debug)]
pub struct Control(pub(super) Rc<RefCell<World>>);

impl Control {
    /// No borrow outlives a call, and none calls user code, so this cannot fail.
    pub(super) fn world(&self) -> RefMut<'_, World> {
        self.0.borrow_mut()
    }

    /// Reads the virtual clock.
    pub fn now(&self) -> Time {
        self.world().now()
    }

    /// Lets time pass without a turn, as a slow handler does.
    pub fn advance(&self, duration: Duration) {
        let then = self.now() + duration;
        self.world().advance_to(then);
    }

    /// Makes `target` ready in exactly the directions of `ready`, until it is set again.
    ///
    /// [`Mask::NONE`] stands for drained and full, and [`Mask::BOTH`] for a hang-up too.
    pub fn set_ready(&self, target: impl Into<Target>, ready: Mask) {
        self.set_ready_at(self.now(), target, ready);
    }

    /// Like [`set_ready`](Self::set_ready) once the clock reaches `time`, or now if it has.
    /// Changes for the same time apply in the order of the calls.
    pub fn set_ready_at(&self, time: Time, target: impl Into<Target>, ready: Mask) {
        let Target(fd) = target.into();
        self.world().schedule(time, fd, ready);
    }

    /// Drops the readiness of `target`, present and scripted.
    ///
    /// Readiness belongs to the descriptor's number. Call this when you close a real object, or
    /// the next one with its number inherits it. A [`StandIn`] does so by itself.
    pub fn forget(&self, target: impl Into<Target>) {
        let Target(fd) = target.into();
        self.world().forget(fd);
    }

    /// Makes `fault` strike with this probability from now on: 0 is never, and 1 is always.
    ///
    /// # Panics
    ///
    /// If `probability` is not between 0 and 1.
    #[track_caller]
    pub fn set_fault(&self, fault: Fault, probability: f64) {
        assert!((0.0..=1.0).contains(&probability), "{probability} is not between 0 and 1");
        self.world().faults.set(fault, probability);
    }

    /// Makes an object to add to the loop in place of a socket. It is not ready.
    ///
    /// # Errors
    ///
    /// If the process is out of descriptors. Each stand-in holds one, on `/dev/null`.
    pub fn stand_in(&self) -> io::Result<StandIn> {
        let file = File::open("/dev/null")?;
        self.forget(file.as_raw_fd());
        Ok(StandIn { file, control: self.clone() })
    }
}

/// Whose readiness to script: made from a live [`Io`] key or from a descriptor's number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Target(RawFd);

impl<T> From<Io<T>> for Target {
    fn from(io: Io<T>) -> Target {
        Target(io.fd())
    }
}

impl From<RawFd> for Target {
    fn from(fd: RawFd) -> Target {
        Target(fd)
    }
}

/// An I/O object that carries no data, from [`Control::stand_in`]. Its script ends with it.
#[derive(Debug)]
pub struct StandIn {
    file: File,
    control: Control,
}

impl AsFd for StandIn {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.control.forget(self.file.as_raw_fd());
    }
}
