//! An attached socket and its peer. Both send a known stream, so every received byte is checked.

use std::cell::Cell;
use std::io::ErrorKind::WouldBlock;
use std::panic::{self, AssertUnwindSafe};
use std::sync::LazyLock;
use std::time::Instant;

use ae_core::{ApiState, Attached};

use crate::support::*;

/// Message sizes just below and above common buffer sizes. The list ends with small sizes, because
/// a backend may switch to another mode for bulk transfers.
pub(super) const SIZES: [usize; 20] = [
    1, 2, 100, 1023, 1024, 1025, 2048, 2049, 4095, 4096, 4097, 8191, 8192, 8193, 16385, 65536,
    65537, LARGEST, 3, 5000,
];
pub(super) const LARGEST: usize = 1 << 20;
/// A size that fits into an empty socket's buffer on every system.
pub(super) const SMALL: usize = 5000;
/// A byte count far above what the kernel buffers for one connection. A backend that takes this
/// much without the other side reading has no bound on its buffering.
pub(super) const BUFFERING_LIMIT: usize = 128 << 20;
/// Readiness may be spurious, but this many idle turns in a row mean that the loop spins.
pub(super) const SPIN_LIMIT: usize = 8;
/// How long to wait for an event that must happen.
const TIMEOUT: Duration = Duration::from_secs(20);

/// Returns `len` bytes of the test stream, starting at `offset`. `len` is at most [`LARGEST`]. The
/// stream's period is a prime, so that losing a whole buffer changes the bytes that follow.
pub(super) fn stream(offset: usize, len: usize) -> &'static [u8] {
    const PERIOD: usize = 65521;
    static BYTES: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let noise = (0..PERIOD as u32).map(|i| ((i * i).wrapping_mul(0x9e37_79b1) >> 24) as u8);
        noise.collect::<Vec<_>>().repeat(LARGEST / PERIOD + 2)
    });
    &BYTES[offset % PERIOD..][..len]
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Family {
    Tcp,
    Unix,
}

/// Runs `body` for each family, and names the one that fails.
pub(super) fn for_each_family(body: impl Fn(Family)) {
    for family in [Family::Tcp, Family::Unix] {
        let outcome = panic::catch_unwind(AssertUnwindSafe(|| body(family)));
        assert!(outcome.is_ok(), "that was over {family:?}");
    }
}

/// Creates a loop whose backend has completion I/O, or skips the check if the backend has none.
pub(super) fn completion_loop(kit: &Kit) -> El {
    let mut backend = kit.backend();
    if ApiState::completions(&mut backend).is_none() {
        skip("the backend offers no completion I/O here");
    }
    El::with_backend(backend)
}

/// A new loop with one link in it.
pub(super) fn loop_with_link(kit: &Kit, family: Family) -> (El, Link) {
    let mut el = completion_loop(kit);
    let link = Link::new(&mut el, family);
    (el, link)
}

/// Takes a turn that sleeps for `limit` at most. Returns whether it slept that long undisturbed.
pub(super) fn sleeps_for(el: &mut El, limit: Duration) -> bool {
    let id = timer(el, limit, "slept");
    let log = turn(el, Turn::ALL_EVENTS);
    _ = el.cancel_timer(id);
    log == ["slept"]
}

/// Takes short turns until `is_done` returns true, to wait for a condition that causes no event.
#[track_caller]
pub(super) fn turn_until(el: &mut El, what: &str, mut is_done: impl FnMut(&mut El) -> bool) {
    let start = Instant::now();
    while !is_done(el) {
        assert!(start.elapsed() < TIMEOUT, "waited in vain until {what}");
        sleeps_for(el, MS);
    }
}

/// Returns `None` if the call would block, and panics on any other error.
#[track_caller]
pub(super) fn unless_blocked<T>(result: io::Result<T>) -> Option<T> {
    match result {
        Err(error) if error.kind() == WouldBlock => None,
        result => Some(result.expect("a call failed on a sound connection")),
    }
}

/// How many bytes have been written and read in one direction of a connection.
#[derive(Default)]
pub(super) struct Flow {
    pub(super) written: usize,
    pub(super) read: usize,
}

impl Flow {
    /// Makes one write of the next `len` bytes.
    pub(super) fn write(&mut self, mut sink: impl Write, len: usize) -> io::Result<usize> {
        let count = sink.write(stream(self.written, len))?;
        assert!((1..=len).contains(&count), "a write of {len} bytes returned {count}");
        self.written += count;
        Ok(count)
    }

    /// Makes one read of at most `len` bytes, and checks that they are the next bytes of the
    /// stream.
    pub(super) fn read(&mut self, mut source: impl Read, len: usize) -> io::Result<usize> {
        let mut buffer = vec![0; len];
        let count = source.read(&mut buffer)?;
        let at = self.read;
        assert!(buffer[..count] == *stream(at, count), "wrong bytes in the {count} from {at} on");
        self.read += count;
        assert!(self.read <= self.written, "more arrived than was written");
        Ok(count)
    }

    /// Reads an unattached socket until EOF or an error, without taking a turn.
    pub(super) fn read_to_end(&mut self, socket: &Socket) -> Result<(), io::ErrorKind> {
        loop {
            let ready = ae_core::wait(socket, Mask::READABLE, Some(TIMEOUT)).unwrap();
            assert!(ready.is_readable(), "the peer never saw the end");
            if self.read(socket, 65536).map_err(|error| error.kind())? == 0 {
                return Ok(());
            }
        }
    }

    #[track_caller]
    pub(super) fn assert_whole(&self) {
        assert_eq!(self.read, self.written, "the stream was cut short");
    }
}

pub(super) struct Link {
    pub(super) io: Io<Socket>,
    peer: Option<Socket>,
    /// From the peer to the attached socket.
    pub(super) input: Flow,
    /// From the attached socket to the peer.
    pub(super) output: Flow,
    /// The directions that have fired since the last `take_fired`.
    fired: Rc<Cell<Mask>>,
}

impl Link {
    /// Attaches a new socket, which is not watched yet.
    pub(super) fn new(el: &mut El, family: Family) -> Link {
        Link::at(el, family, None)
    }

    /// Like [`new`](Self::new), but first moves the socket to the free descriptor `number`, if
    /// given.
    pub(super) fn at(el: &mut El, family: Family, number: Option<i32>) -> Link {
        let (mut socket, peer) = if family == Family::Tcp { tcp_pair() } else { unix_pair() };
        if family == Family::Tcp {
            socket.set_tcp_nodelay(true).unwrap();
            peer.set_tcp_nodelay(true).unwrap();
        }
        if let Some(number) = number {
            socket = renumber(socket, number);
        }
        let io = el.add(socket).unwrap();
        if !el.attach(io).unwrap() {
            skip(&format!("the backend declines a stream socket ({family:?})"));
        }
        let (input, output, fired) = Default::default();
        Link { io, peer: Some(peer), input, output, fired }
    }

    pub(super) fn attached<'a>(&self, el: &'a mut El) -> Attached<'a> {
        el.attached(self.io).expect("the backend stopped offering completion I/O")
    }

    pub(super) fn peer(&self) -> &Socket {
        self.peer.as_ref().unwrap()
    }

    pub(super) fn close_peer(&mut self) {
        self.peer = None;
    }

    /// Watches exactly the directions in `mask`, with a handler that only records what fired.
    pub(super) fn watch(&self, el: &mut El, mask: Mask) {
        if !mask.is_empty() {
            let fired = Rc::clone(&self.fired);
            let handler = move |_: &mut El, log: &mut Log, event: Event<Socket>| {
                fired.set(fired.get() | event.ready());
                log.push("fired");
            };
            el.on_ready(self.io, mask, handler).unwrap();
        }
        el.set_interest(self.io, mask).unwrap();
    }

    /// Returns the directions that have fired since the last call.
    pub(super) fn take_fired(&self) -> Mask {
        self.fired.take()
    }

    /// Takes turns until the socket fires again for a direction in `mask`.
    #[track_caller]
    pub(super) fn wait(&self, el: &mut El, mask: Mask) {
        self.take_fired();
        for _ in 0..SPIN_LIMIT {
            assert!(!sleeps_for(el, TIMEOUT), "the socket never became {mask:?}");
            if self.take_fired().intersects(mask) {
                return;
            }
        }
        panic!("the loop spins while it waits for {mask:?}");
    }

    pub(super) fn read(&mut self, el: &mut El, len: usize) -> io::Result<usize> {
        let socket = self.attached(el);
        self.input.read(socket, len)
    }

    pub(super) fn write(&mut self, el: &mut El, len: usize) -> io::Result<usize> {
        let socket = self.attached(el);
        self.output.write(socket, len)
    }

    /// Waits for readability and reads, until a read gives something other than `WouldBlock`.
    #[track_caller]
    pub(super) fn next_read(&mut self, el: &mut El, len: usize) -> Result<usize, io::ErrorKind> {
        for _ in 0..SPIN_LIMIT {
            self.wait(el, Mask::READABLE);
            match self.read(el, len).map_err(|error| error.kind()) {
                Err(WouldBlock) => {}
                result => return result,
            }
        }
        panic!("the loop spins: the socket is readable, and a read would block");
    }

    /// Reads all that the peer has written, with one read of at most `len` bytes per turn.
    #[track_caller]
    pub(super) fn read_all(&mut self, el: &mut El, len: usize) {
        while self.input.read < self.input.written {
            assert_ne!(self.next_read(el, len).unwrap(), 0, "the input ended early");
        }
    }

    #[track_caller]
    pub(super) fn read_to_end(&mut self, el: &mut El) -> Result<(), io::ErrorKind> {
        while self.next_read(el, 700)? > 0 {}
        Ok(())
    }

    /// Flushes, and waits for writability as long as the flush would block.
    #[track_caller]
    pub(super) fn flush(&self, el: &mut El) -> Result<(), io::ErrorKind> {
        for _ in 0..SPIN_LIMIT {
            match self.attached(el).flush().map_err(|error| error.kind()) {
                Err(WouldBlock) => self.wait(el, Mask::WRITABLE),
                result => return result,
            }
        }
        panic!("the loop spins: the socket is writable, and a flush would block");
    }

    /// Watches for writability, and writes until the socket is full and the loop sleeps.
    #[track_caller]
    pub(super) fn fill(&mut self, el: &mut El) {
        // Keep the buffer small: the last third of a TCP send buffer accepts writes without being
        // reported as writable, so filling it costs a sleep per write.
        el[self.io].set_send_buffer_size(128 << 10).unwrap();
        self.watch(el, Mask::WRITABLE);
        let (mut idle_turns, mut slept) = (0, false);
        loop {
            if unless_blocked(self.write(el, SMALL)).is_some() {
                assert!(self.output.written < BUFFERING_LIMIT, "writes are taken without bound");
                (idle_turns, slept) = (0, false);
            } else if slept {
                return;
            } else {
                idle_turns += 1;
                assert!(idle_turns <= SPIN_LIMIT, "the loop spins on a full socket");
                slept = sleeps_for(el, SHORT_SLEEP);
            }
        }
    }

    /// Asserts that the loop goes to sleep within a few turns, and that no read finds data
    /// meanwhile.
    #[track_caller]
    pub(super) fn assert_goes_idle(&mut self, el: &mut El) {
        let rests = (0..SPIN_LIMIT).any(|_| {
            assert_eq!(unless_blocked(self.read(el, 100)), None, "a read should block");
            sleeps_for(el, SHORT_SLEEP)
        });
        assert!(rests, "the loop spins with nothing to do");
    }

    /// Has the peer write as many of `len` bytes as there is room for, and returns the count.
    pub(super) fn peer_writes(&mut self, len: usize) -> usize {
        let peer = self.peer.as_ref().unwrap();
        if len == 0 { 0 } else { unless_blocked(self.input.write(peer, len)).unwrap_or(0) }
    }

    /// Has the peer read all available data, and returns whether it now has all that was written.
    pub(super) fn peer_reads(&mut self) -> bool {
        let peer = self.peer.as_ref().unwrap();
        while let Some(count) = unless_blocked(self.output.read(peer, 65536)) {
            assert_ne!(count, 0, "the output ended early");
        }
        self.output.read == self.output.written
    }

    /// Has the peer read all that was written, without a turn.
    #[track_caller]
    pub(super) fn assert_delivered(&mut self) {
        while !self.peer_reads() {
            let ready = ae_core::wait(self.peer(), Mask::READABLE, Some(TIMEOUT)).unwrap();
            assert!(ready.is_readable(), "the output has not reached the socket");
        }
    }

    pub(super) fn peer_reads_to_end(&mut self) -> Result<(), io::ErrorKind> {
        self.output.read_to_end(self.peer.as_ref().unwrap())
    }
}
