//! The key of an I/O object, and the event that its handlers receive.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::marker::PhantomData;
use std::os::fd::RawFd;

use crate::Mask;
use crate::serial::Serial;

/// The key of an I/O object of type `T` that a loop owns.
///
/// Once the object is removed the key is stale. A stale key gives errors, and never refers to
/// another object that has the same descriptor number.
pub struct Io<T> {
    pub(crate) fd: RawFd,
    pub(crate) serial: Serial,
    object: PhantomData<fn(T) -> T>,
}

impl<T> Io<T> {
    #[inline]
    pub(crate) fn new(fd: RawFd, serial: Serial) -> Io<T> {
        Io { fd, serial, object: PhantomData }
    }

    /// The descriptor's number, for messages and for indexing tables of your own.
    #[inline]
    pub fn fd(self) -> RawFd {
        self.fd
    }
}

// These traits are implemented by hand, because deriving them would add the same bounds to `T`.
impl<T> Copy for Io<T> {}

impl<T> Clone for Io<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Eq for Io<T> {}

impl<T> PartialEq for Io<T> {
    fn eq(&self, other: &Self) -> bool {
        self.serial == other.serial
    }
}

/// An arbitrary order, for sorted collections.
impl<T> Ord for Io<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.serial.cmp(&other.serial)
    }
}

impl<T> PartialOrd for Io<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> Hash for Io<T> {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.serial.hash(hasher);
    }
}

impl<T> fmt::Debug for Io<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Io(fd {}, #{})", self.fd, self.serial)
    }
}

/// Why a file handler was called.
pub struct Event<T> {
    pub(crate) io: Io<T>,
    pub(crate) ready: Mask,
}

impl<T> Event<T> {
    /// The key of the object that is ready. `el[event.io()]` is the object.
    #[inline]
    pub fn io(self) -> Io<T> {
        self.io
    }

    /// The watched directions in which the object is ready. Readiness can be spurious, so be
    /// prepared for `WouldBlock`.
    #[inline]
    pub fn ready(self) -> Mask {
        self.ready
    }

    /// Whether a read should find data, the end of the stream or an error.
    #[inline]
    pub fn is_readable(self) -> bool {
        self.ready.is_readable()
    }

    /// Whether a write should find room or an error.
    #[inline]
    pub fn is_writable(self) -> bool {
        self.ready.is_writable()
    }
}

impl<T> Copy for Event<T> {}

impl<T> Clone for Event<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> fmt::Debug for Event<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Event({:?}, {:?})", self.io, self.ready)
    }
}
