//! The handle through which a test controls a simulation.

use std::cell::{RefCell, RefMut};
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{Io, Mask, Time};

use super::Fault;
use super::world::World;

/// Scripts a [`Sim`](super::Sim). Clones control the same simulation, and handlers may use them.
#[derive(Clone, Debug)]
pub struct Control(pub(super) Rc<RefCell<World>>);

impl Control {
    /// Borrows the simulation. This cannot fail: no borrow outlives a method call, and no method
    /// calls user code.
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
    /// [`Mask::NONE`] simulates a socket with no input and no room to write. [`Mask::BOTH`] also
    /// serves to simulate a hang-up.
    pub fn set_ready(&self, target: impl Into<Target>, ready: Mask) {
        self.set_ready_at(self.now(), target, ready);
    }

    /// Like [`set_ready`](Self::set_ready), but takes effect at `time`, or at once if that has
    /// passed.
    /// Changes for the same time apply in the order of the calls.
    pub fn set_ready_at(&self, time: Time, target: impl Into<Target>, ready: Mask) {
        let Target(fd) = target.into();
        self.world().schedule(time, fd, ready);
    }

    /// Clears the current readiness of `target`, and all changes that are scheduled for it.
    ///
    /// Readiness belongs to the descriptor's number. Call this when you close a real object, or the
    /// next object with that number inherits the readiness. A [`StandIn`] calls it when dropped.
    pub fn forget(&self, target: impl Into<Target>) {
        let Target(fd) = target.into();
        self.world().forget(fd);
    }

    /// Injects `fault` with this probability from now on: 0 is never, and 1 is always.
    ///
    /// # Panics
    ///
    /// If `probability` is not between 0 and 1.
    #[track_caller]
    pub fn set_fault(&self, fault: Fault, probability: f64) {
        assert!((0.0..=1.0).contains(&probability), "{probability} is not between 0 and 1");
        self.world().faults.set(fault, probability);
    }

    /// Makes an object to add to the loop in place of a socket. The object starts out not ready.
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

/// The descriptor whose readiness to script, made from a live [`Io`] key or from a raw number.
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

/// An I/O object that carries no data, from [`Control::stand_in`]. Dropping it clears its current
/// and scheduled readiness.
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
