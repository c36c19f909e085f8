//! The loop's errors and their messages.

use std::os::fd::RawFd;
use std::{fmt, io};

use crate::Mask;

/// The result of a call on the loop.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The error of a failed call. A call that fails changes nothing.
///
/// The message says what failed, on which descriptor, and what to do. `?` converts the error to an
/// [`io::Error`] with the same message, from which [`downcast`](io::Error::downcast) recovers the
/// original. The wording may change, so act on [`kind`](Self::kind).
pub struct Error(Box<Cause>);

/// The class of an [`Error`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The key's descriptor, timer, hook, signal handler or child is gone, or belongs to another
    /// loop.
    StaleKey,
    /// The descriptor is negative, at or above the set size, or beyond the backend's capacity.
    OutOfRange,
    /// The descriptor is in the loop already, or is too high for the requested set size.
    InUse,
    /// The request makes no sense, such as interest in a direction that has no handler.
    InvalidInput,
    /// The backend or the system does not support the operation, so a retry will not help.
    Unsupported,
    /// The system refused. See [`Error::raw_os_error`].
    System,
}

#[derive(Debug)]
pub(crate) enum Cause {
    StaleIo(RawFd),
    Stale(&'static str),
    Negative(RawFd),
    AboveSetSize(RawFd, usize),
    AboveCapacity(RawFd, usize, &'static str),
    AlreadyAdded(RawFd),
    SetSizeTooSmall(RawFd, usize),
    NoHandler(RawFd, Mask),
    NoDirection(RawFd),
    NoCapacity,
    ForbiddenSignal(i32),
    UnknownSignal(i32),
    System(&'static str, Option<RawFd>, io::Error),
}

impl Error {
    #[cold]
    pub(crate) fn new(cause: Cause) -> Error {
        Error(Box::new(cause))
    }

    /// Wraps a system error. The message is "cannot", then `action`, then the descriptor if any.
    #[cold]
    pub(crate) fn system(action: &'static str, fd: Option<RawFd>, source: io::Error) -> Error {
        Error::new(Cause::System(action, fd, source))
    }

    /// The class of this error.
    pub fn kind(&self) -> ErrorKind {
        match *self.0 {
            Cause::StaleIo(_) | Cause::Stale(_) => ErrorKind::StaleKey,
            Cause::Negative(_) | Cause::AboveSetSize(..) | Cause::AboveCapacity(..) => {
                ErrorKind::OutOfRange
            }
            Cause::AlreadyAdded(_) | Cause::SetSizeTooSmall(..) => ErrorKind::InUse,
            Cause::NoHandler(..)
            | Cause::NoDirection(_)
            | Cause::NoCapacity
            | Cause::ForbiddenSignal(_)
            | Cause::UnknownSignal(_) => ErrorKind::InvalidInput,
            Cause::System(_, _, ref source) if source.kind() == io::ErrorKind::Unsupported => {
                ErrorKind::Unsupported
            }
            Cause::System(..) => ErrorKind::System,
        }
    }

    /// The descriptor concerned, if there is one.
    pub fn fd(&self) -> Option<RawFd> {
        match *self.0 {
            Cause::StaleIo(fd)
            | Cause::Negative(fd)
            | Cause::AboveSetSize(fd, _)
            | Cause::AboveCapacity(fd, ..)
            | Cause::AlreadyAdded(fd)
            | Cause::SetSizeTooSmall(fd, _)
            | Cause::NoHandler(fd, _)
            | Cause::NoDirection(fd) => Some(fd),
            Cause::System(_, fd, _) => fd,
            Cause::Stale(_)
            | Cause::NoCapacity
            | Cause::ForbiddenSignal(_)
            | Cause::UnknownSignal(_) => None,
        }
    }

    /// The `errno` behind this error, also where a backend has wrapped it in an explanation.
    pub fn raw_os_error(&self) -> Option<i32> {
        let Cause::System(_, _, source) = &*self.0 else {
            return None;
        };
        let first: &(dyn std::error::Error + 'static) = source;
        std::iter::successors(Some(first), |error| error.source())
            .find_map(|error| error.downcast_ref::<io::Error>()?.raw_os_error())
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Cause::StaleIo(fd) => write!(
                f,
                "the key for descriptor {fd} is stale: it was removed, or belongs to another loop"
            ),
            Cause::Stale(what) => write!(
                f,
                "the {what}'s key is stale: it has ended, was removed, or belongs to another loop"
            ),
            Cause::Negative(fd) => write!(
                f,
                "descriptor {fd} is negative: check the result of the call that opened it"
            ),
            Cause::AboveSetSize(fd, size) => write!(
                f,
                "descriptor {fd} does not fit the set size of {size}: raise it with `resize`"
            ),
            Cause::AboveCapacity(fd, capacity, backend) => write!(
                f,
                "descriptor {fd} is out of range: {backend} only watches descriptors below \
                 {capacity}, so use another backend"
            ),
            Cause::AlreadyAdded(fd) => write!(
                f,
                "descriptor {fd} is in the loop already: use its key, or add a duplicate of it"
            ),
            Cause::SetSizeTooSmall(fd, size) => {
                write!(f, "cannot shrink the set size to {size}: remove descriptor {fd} first")
            }
            Cause::NoHandler(fd, missing) => {
                let direction = if missing.is_readable() { "readable" } else { "writable" };
                write!(
                    f,
                    "descriptor {fd} has no {direction} handler: set one with `on_{direction}`"
                )
            }
            Cause::NoDirection(fd) => {
                write!(f, "no direction given for descriptor {fd}: pass READABLE, WRITABLE or both")
            }
            Cause::NoCapacity => write!(f, "a channel needs a capacity of at least 1"),
            Cause::ForbiddenSignal(number) => write!(
                f,
                "signal {number} cannot have a handler: it cannot be caught, or tells of a fault \
                 that the program cannot go on from"
            ),
            Cause::UnknownSignal(number) => {
                write!(f, "this system has no signal {number} that a program may handle")
            }
            Cause::System(action, fd, source) => {
                write!(f, "cannot {action}")?;
                if let Some(fd) = fd {
                    write!(f, " descriptor {fd}")?;
                }
                write!(f, ": {source}{}", advice(source))
            }
        }
    }
}

fn advice(source: &io::Error) -> &'static str {
    match source.raw_os_error() {
        Some(libc::EMFILE) => "; close some descriptors or raise `ulimit -n`",
        Some(libc::EBADF) => "; remove a descriptor from the loop before closing it",
        Some(libc::ENOMEM | libc::ENOSPC | libc::ENFILE) => {
            "; the system is at a limit, so free something and try again"
        }
        _ => "",
    }
}

/// Prints the kind and the message, because `unwrap` and `main` show errors with `Debug`.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {}

impl From<Error> for io::Error {
    fn from(error: Error) -> io::Error {
        let kind = match (&*error.0, error.kind()) {
            (Cause::System(_, _, source), _) => source.kind(),
            (_, ErrorKind::StaleKey) => io::ErrorKind::NotFound,
            (_, ErrorKind::InUse) => io::ErrorKind::ResourceBusy,
            _ => io::ErrorKind::InvalidInput,
        };
        io::Error::new(kind, error)
    }
}

/// An error that returns the refused object to the caller. `?` converts it to an [`Error`] or an
/// [`io::Error`].
///
/// The error is `Send` and `Sync` only if the object is. If `anyhow` rejects it for that reason, as
/// with an `Rc`, write `.map_err(Error::from)?`.
pub struct AddError<T> {
    pub(crate) error: Error,
    pub(crate) object: T,
}

impl<T> AddError<T> {
    /// Why the object was refused.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// The object, untouched.
    pub fn into_inner(self) -> T {
        self.object
    }

    /// Why the object was refused, and the object.
    pub fn into_parts(self) -> (Error, T) {
        (self.error, self.object)
    }
}

impl<T> fmt::Debug for AddError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Debug::fmt(&self.error, f)
    }
}

impl<T> fmt::Display for AddError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.error, f)
    }
}

impl<T> std::error::Error for AddError<T> {}

impl<T> From<AddError<T>> for Error {
    fn from(refusal: AddError<T>) -> Error {
        refusal.error
    }
}

impl<T> From<AddError<T>> for io::Error {
    fn from(refusal: AddError<T>) -> io::Error {
        refusal.error.into()
    }
}
