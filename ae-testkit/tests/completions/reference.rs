//! A minimal implementation of completion I/O: each poll makes ordinary non-blocking reads and
//! sends on the attached sockets.

use std::collections::{BTreeMap, VecDeque};
use std::io::{self, ErrorKind, Read};
use std::mem::{self, ManuallyDrop};
use std::os::fd::{FromRawFd, RawFd};
use std::time::{Duration, Instant};

use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask};
use socket2::{Socket, Type};

use crate::backend::Poll;

/// The most bytes that are buffered for one socket, in each direction.
const CAPACITY: usize = 16 << 10;

pub(crate) struct Stream {
    /// The socket is never closed from here, because the loop owns the descriptor.
    pub(crate) socket: ManuallyDrop<Socket>,
    /// The directions that the loop watches.
    pub(crate) wanted: Mask,
    /// The directions that are registered with the underlying `poll(2)` backend.
    polled: Mask,
    pub(crate) input: VecDeque<u8>,
    pub(crate) output: Vec<u8>,
    pub(crate) at_end: bool,
    pub(crate) error: Option<ErrorKind>,
}

impl Stream {
    pub(crate) fn send(&mut self) {
        if !self.output.is_empty() && self.error.is_none() {
            match self.socket.send_with_flags(&self.output, libc::MSG_NOSIGNAL) {
                Ok(count) => drop(self.output.drain(..count)),
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                Err(error) => self.error = Some(error.kind()),
            }
        }
    }

    /// Reads once from the socket into `input`, and returns whether any bytes arrived.
    pub(crate) fn receive(&mut self) -> bool {
        let mut buffer = [0; CAPACITY];
        let result = self.socket.read(&mut buffer);
        match &result {
            Ok(0) => self.at_end = true,
            Ok(count) => self.input.extend(&buffer[..*count]),
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Err(error) => (self.at_end, self.error) = (true, Some(error.kind())),
        }
        matches!(result, Ok(1..))
    }

    fn wants_input(&self) -> bool {
        self.wanted.is_readable() && self.input.is_empty() && !self.at_end
    }

    fn ready(&self, has_room: bool) -> Mask {
        let mut ready = if self.error.is_some() { Mask::BOTH } else { Mask::NONE };
        if !self.input.is_empty() || self.at_end {
            ready |= Mask::READABLE;
        }
        if has_room && self.output.is_empty() {
            ready |= Mask::WRITABLE;
        }
        ready & self.wanted
    }

    fn check_error(&self) -> io::Result<()> {
        self.error.map_or(Ok(()), |kind| Err(kind.into()))
    }
}

pub(crate) struct Reference {
    base: Poll,
    pub(crate) streams: BTreeMap<RawFd, Stream>,
    /// The id of the process that created the backend. A forked child shares the sockets, and must
    /// not reset them when it drops the backend.
    pub(crate) owner: u32,
}

impl Reference {
    pub(crate) fn stream(&mut self, fd: RawFd) -> &mut Stream {
        self.streams.get_mut(&fd).expect("the socket is attached")
    }

    /// Sends buffered output, and tells `poll(2)` what to wait for. Returns whether a socket is
    /// ready already.
    fn prepare(&mut self) -> io::Result<bool> {
        let mut is_ready = false;
        for (&fd, stream) in &mut self.streams {
            stream.send();
            let is_stuck = !stream.output.is_empty() && stream.error.is_none();
            let mut new = Mask::NONE;
            new.set(Mask::READABLE, stream.wants_input());
            new.set(Mask::WRITABLE, stream.wanted.is_writable() || is_stuck);
            let old = mem::replace(&mut stream.polled, new);
            if new.is_empty() {
                self.base.del_event(fd, old)?;
            } else {
                // SAFETY: the socket stays open until `detach`, which deletes it from `base`.
                unsafe { self.base.add_event(fd, old, new) }?;
            }
            is_ready |= !stream.ready(false).is_empty();
        }
        Ok(is_ready)
    }
}

impl ApiState for Reference {
    fn create() -> io::Result<Reference> {
        Ok(Reference { base: Poll::create()?, streams: BTreeMap::new(), owner: std::process::id() })
    }

    fn name(&self) -> &'static str {
        "reference"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        let Some(stream) = self.streams.get_mut(&fd) else {
            // SAFETY: the caller upholds the contract of `add_event`, whose arguments are
            // unchanged.
            return unsafe { self.base.add_event(fd, old, new) };
        };
        stream.wanted = new;
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        let Some(stream) = self.streams.get_mut(&fd) else { return self.base.del_event(fd, old) };
        stream.wanted = Mask::NONE;
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let start = Instant::now();
        // `poll(2)` also returns when there is room for buffered output. That is not readiness for
        // the loop, so poll again until something fires or the timeout ends.
        loop {
            let left = timeout.map(|timeout| timeout.saturating_sub(start.elapsed()));
            let left = if self.prepare()? { Some(Duration::ZERO) } else { left };
            let mut batch = Fired::new();
            self.base.poll(left, &mut batch)?;
            fired.extend(batch.iter().filter(|(fd, _)| !self.streams.contains_key(fd)));
            for (&fd, stream) in &mut self.streams {
                let found = batch.iter().find(|entry| entry.0 == fd);
                let found = found.map_or(Mask::NONE, |entry| entry.1);
                if found.is_readable() && stream.wants_input() {
                    stream.receive();
                }
                let ready = stream.ready(found.is_writable());
                if !ready.is_empty() {
                    fired.push(fd, ready);
                }
            }
            if !fired.is_empty() || left == Some(Duration::ZERO) {
                return Ok(());
            }
        }
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        Some(self)
    }
}

impl Completions for Reference {
    unsafe fn attach(&mut self, fd: RawFd) -> bool {
        // SAFETY: the caller keeps `fd` open, and `ManuallyDrop` keeps this `Socket` from closing
        // it.
        let socket = ManuallyDrop::new(unsafe { Socket::from_raw_fd(fd) });
        let is_stream = socket.r#type().is_ok_and(|kind| kind == Type::STREAM);
        if is_stream {
            let (wanted, polled, input, output, at_end, error) = Default::default();
            self.streams
                .insert(fd, Stream { socket, wanted, polled, input, output, at_end, error });
        }
        is_stream
    }

    fn detach(&mut self, fd: RawFd) -> io::Result<()> {
        let mut stream = self.streams.remove(&fd).expect("the socket is attached");
        stream.send();
        self.base.del_event(fd, stream.polled)
    }

    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        let stream = self.stream(fd);
        // After a failed send the socket may still hold what the peer sent before it closed.
        if stream.input.is_empty() && stream.error.is_some() && !stream.at_end {
            stream.receive();
        }
        if !stream.input.is_empty() {
            return stream.input.read(buffer);
        }
        stream.check_error()?;
        if stream.at_end { Ok(0) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize> {
        self.flush(fd)?;
        let taken = &data[..data.len().min(CAPACITY)];
        self.stream(fd).output.extend(taken);
        Ok(taken.len())
    }

    fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        let stream = self.stream(fd);
        stream.check_error()?;
        if stream.output.is_empty() { Ok(()) } else { Err(ErrorKind::WouldBlock.into()) }
    }

    fn allow_plain_read(&mut self, fd: RawFd) -> bool {
        self.stream(fd).input.is_empty()
    }

    fn unread(&self, fd: RawFd) -> usize {
        self.streams[&fd].input.len()
    }

    fn take_unsent(&mut self, fd: RawFd) -> io::Result<Vec<u8>> {
        Ok(mem::take(&mut self.stream(fd).output))
    }

    fn unsent(&self, fd: RawFd) -> usize {
        self.streams[&fd].output.len()
    }
}

impl Drop for Reference {
    fn drop(&mut self) {
        if self.owner == std::process::id() {
            for stream in self.streams.values().filter(|stream| !stream.output.is_empty()) {
                _ = stream.socket.set_linger(Some(Duration::ZERO));
            }
        }
    }
}
