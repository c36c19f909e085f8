//! The safe interface to a backend's completion I/O.

use std::os::fd::RawFd;
use std::{fmt, io};

use crate::backend::Completions;
use crate::{ApiState, EventLoop, Io, Result};

/// # Completion I/O
impl<S, B: ApiState> EventLoop<S, B> {
    /// Asks the backend to do the reads and writes of a connected stream socket, as [`Completions`]
    /// describes, and returns whether the backend agreed. `ae-net` is built on this.
    ///
    /// Call this before setting a handler, because a socket that is being watched is declined.
    /// After a result of `true`, and until the socket is removed, read and write through
    /// [`attached`](Self::attached). Use the socket directly only when [`Attached`] says that doing
    /// so would not overtake buffered data.
    ///
    /// # Errors
    ///
    /// If the key is stale.
    pub fn attach<T>(&mut self, io: Io<T>) -> Result<bool> {
        self.files.get(io)?;
        let file = &mut self.files.slots[io.fd as usize];
        if !file.attached && file.watched.is_empty() {
            // SAFETY: the descriptor stays open while it is in the file table, and `Files::remove`
            // detaches it before taking it out.
            file.attached = self.backend.completions().is_some_and(|c| unsafe { c.attach(io.fd) });
        }
        Ok(file.attached)
    }

    /// The reader and writer of a socket that was [attached](Self::attach). Returns `None` if the
    /// socket is not attached, or if the key is stale.
    #[inline]
    pub fn attached<T>(&mut self, io: Io<T>) -> Option<Attached<'_>> {
        self.files.get(io).ok().filter(|file| file.attached)?;
        Some(Attached { backend: self.backend.completions()?, fd: io.fd })
    }
}

/// A non-blocking socket whose I/O the backend does. `flush` fails with `WouldBlock` until all
/// written data has reached the socket, so wait for `flush` to succeed before you shut down or
/// remove the socket.
pub struct Attached<'a> {
    backend: &'a mut dyn Completions,
    fd: RawFd,
}

impl Attached<'_> {
    /// Whether the caller may now make one direct read on the socket, such as a `splice`, without
    /// overtaking input that the backend holds.
    pub fn allow_plain_read(&mut self) -> bool {
        self.backend.allow_plain_read(self.fd)
    }

    /// How many of the written bytes have not reached the socket.
    pub fn unsent(&self) -> usize {
        self.backend.unsent(self.fd)
    }

    /// Takes back the bytes that were written and have not reached the socket, which must not be watched.
    ///
    /// # Errors
    ///
    /// If the backend cannot give them back.
    pub fn take_unsent(&mut self) -> io::Result<Vec<u8>> {
        self.backend.take_unsent(self.fd)
    }

    /// How many bytes the backend has received ahead, which a read has yet to return.
    pub fn unread(&self) -> usize {
        self.backend.unread(self.fd)
    }
}

impl io::Read for Attached<'_> {
    #[inline]
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.backend.read(self.fd, buffer)
    }
}

impl io::Write for Attached<'_> {
    #[inline]
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.backend.write(self.fd, data)
    }

    #[inline]
    fn flush(&mut self) -> io::Result<()> {
        self.backend.flush(self.fd)
    }
}

impl fmt::Debug for Attached<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Attached(fd {})", self.fd)
    }
}
