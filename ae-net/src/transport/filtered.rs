//! A wire with a [`Filter`] on it.
//!
//! A filter also sends bytes of its own, such as TLS's session tickets and close_notify. A peer that has
//! closed answers those with a reset. That is no failure as long as none of the user's bytes is lost.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::mem;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::gather::gather;
use super::ledger::Ledger;
use super::{HasSocket, Wire};
use crate::Filter;
use crate::error::{is_shortage, try_later};
use crate::machine::{Close, FilterState, Probe, Sent};
use crate::memory::{Buffer, Pool, Queue};

/// How much is read from the wire at a time, and how much output the filter is given at a time.
const BATCH: usize = 64 << 10;
/// A peer may send bytes that the filter makes nothing of, and must not hold up the loop with them.
const READS_PER_CALL: u8 = 4;

pub(crate) struct Filtered {
    filter: Box<dyn Filter>,
    incoming: Incoming,
    /// The end or the error that the filter came to behind the bytes that the last read returned.
    outcome: Option<io::Result<usize>>,
    /// The last read stopped before the filter had asked the wire for more.
    may_hold_input: bool,
    ledger: Ledger,
    ended: bool,
    /// The filter has marked the end with bytes of its own.
    has_trailer: bool,
    /// The connection is about to close without another flush.
    is_last_chance: bool,
    /// The wire has failed to send, for this reason. Nothing more is tried.
    broken: Option<io::Error>,
}

/// The wire's bytes on their way to the filter.
struct Incoming {
    buffer: Buffer,
    pool: Rc<Pool>,
    /// Whether any have come since the machine was last told.
    arrived: bool,
}

impl Filtered {
    pub(crate) fn new(filter: Box<dyn Filter>, pool: Rc<Pool>) -> Box<Filtered> {
        let incoming = Incoming { buffer: Buffer::default(), pool, arrived: false };
        Box::new(Filtered {
            filter,
            incoming,
            outcome: None,
            may_hold_input: false,
            ledger: Ledger::default(),
            ended: false,
            has_trailer: false,
            is_last_chance: false,
            broken: None,
        })
    }

    pub(super) fn filter(&self) -> &dyn Filter {
        &*self.filter
    }

    pub(super) fn take_state(&mut self) -> FilterState {
        FilterState {
            holds_input: self.may_hold_input,
            holds_output: !self.ledger.is_level()
                || self.broken.is_none() && self.filter.has_output(),
            bytes_arrived: mem::take(&mut self.incoming.arrived),
        }
    }

    pub(super) fn end(&mut self) {
        if !mem::replace(&mut self.ended, true) {
            self.filter.end();
            self.has_trailer = self.filter.has_output();
        }
    }
}

/// # Input
impl Filtered {
    pub(super) fn handshake<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<()> {
        let result =
            self.filter.handshake(&mut self.incoming.reader(|buffer| wire.receive(el, buffer)));
        self.may_hold_input = result.is_ok();
        self.incoming.buffer.shrink(&self.incoming.pool);
        result.inspect_err(|error| self.tell_the_peer(error, wire, el))
    }

    #[inline(never)]
    pub(super) fn receive<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
        discarding: bool,
    ) -> io::Result<usize> {
        let (mut len, mut outcome) = (0, self.outcome.take());
        let mut reader = self.incoming.reader(|buffer| wire.receive(el, buffer));
        while outcome.is_none() && len < buffer.len() {
            match self.filter.read(&mut reader, &mut buffer[len..]) {
                Ok(count @ 1..) => len += count,
                other => outcome = Some(other),
            }
        }
        self.incoming.buffer.shrink(&self.incoming.pool);
        let is_dry = matches!(&outcome, Some(Err(error)) if try_later(error));
        self.may_hold_input = len > 0 && !is_dry;
        match outcome {
            Some(Err(error)) if len == 0 && discarding && self.is_harmless(&error, wire, el) => {
                Ok(0)
            }
            Some(result) if len == 0 => {
                result.inspect_err(|error| self.tell_the_peer(error, wire, el))
            }
            outcome => {
                self.outcome = outcome.filter(|_| !is_dry);
                Ok(len)
            }
        }
    }

    /// Whether an error that ends the input of a closing connection leaves the close clean. That input
    /// is discarded, so it need not be whole, and the peer need not have read the filter's last bytes.
    fn is_harmless<S, B: ApiState>(
        &mut self,
        error: &io::Error,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) -> bool {
        if self.has_trailer && peer_has_closed(error) && self.undelivered(wire, el) == 0 {
            self.broken = Some(copy_of(error));
            return true;
        }
        error.kind() == ErrorKind::UnexpectedEof
    }

    /// A filter that has failed may have an alert to send, and a failed connection is not flushed.
    fn tell_the_peer<S, B: ApiState>(
        &mut self,
        error: &io::Error,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) {
        if !try_later(error) {
            (self.ended, self.is_last_chance) = (true, true);
            _ = self.pass_on(wire, el);
        }
    }
}

/// # Output
impl Filtered {
    #[inline(never)]
    pub(super) fn send<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
        queue: &Queue,
        most: usize,
    ) -> Sent {
        // A filter holds one batch at most, so that a slow peer's output waits in the queue.
        if (self.broken.is_some() || !self.ledger.is_level())
            && let Err(error) = self.pass_on(wire, el)
        {
            return Sent::Failed(error);
        }
        let pool = Rc::clone(&self.incoming.pool);
        gather((queue, &pool), most.min(BATCH), |slices, _| match self.filter.write(slices) {
            Ok(count @ 1..) => {
                self.ledger.filter_took(count);
                // Any other error is reported by the next call.
                let blocked = self.pass_on(wire, el).is_err_and(|error| try_later(&error));
                Sent::Took { count, all: !blocked }
            }
            Ok(0) => {
                Sent::Unreadable(io::Error::new(ErrorKind::WriteZero, "the filter takes no output"))
            }
            Err(error) => Sent::Unreadable(error),
        })
    }

    /// Gives the wire all the output that the filter holds.
    fn pass_on<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<()> {
        if let Some(error) = &self.broken {
            return Err(copy_of(error));
        }
        let send = |slices: &[IoSlice<'_>]| {
            wire.send_vectored(el, slices, self.is_last_chance)
                .inspect(|&count| self.ledger.wire_took(count))
        };
        match self.filter.flush(&mut Writer(send)) {
            Ok(()) => self.ledger.end_batch(|| wire.undelivered(el)),
            Err(error) if try_later(&error) || is_shortage(&error) => return Err(error),
            Err(error) => return Err(copy_of(self.broken.insert(error))),
        }
        Ok(())
    }

    pub(super) fn flush<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<()> {
        match self.pass_on(wire, el).and_then(|()| wire.flush(el)) {
            Err(error) if peer_has_closed(&error) && self.undelivered(wire, el) == 0 => {
                self.broken = Some(error);
                Ok(())
            }
            result => result,
        }
    }

    pub(super) fn probe<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<Probe> {
        // The peer's system has all of the user's bytes, so a close need not wait for the filter's.
        let only_own_are_left = wire.undelivered(el) > 0 && self.undelivered(wire, el) == 0;
        match self.broken.as_ref().map_or_else(|| wire.probe(el), |error| Err(copy_of(error))) {
            Ok(probe) if only_own_are_left && self.ended => Ok(Probe { send_queue: 0, ..probe }),
            Err(error)
                if self.ended && peer_has_closed(&error) && self.undelivered(wire, el) == 0 =>
            {
                Ok(Probe { send_queue: 0, hung_up: false })
            }
            result => result,
        }
    }

    pub(super) fn undelivered<S, B: ApiState>(
        &mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
    ) -> usize {
        // A send queue that a reset has emptied says nothing, so the last look at it stands.
        let on_the_wire = wire.undelivered(el);
        self.ledger.undelivered(if wire.has_lost_send_queue(el) { usize::MAX } else { on_the_wire })
    }

    pub(super) fn close<S, B: ApiState>(
        mut self,
        wire: &Wire<impl HasSocket>,
        el: &mut EventLoop<S, B>,
        close: Close,
    ) {
        // No output was dropped, as after an idle timeout, so the peer gets a normal end here too.
        if close == Close::Unconfirmed {
            self.end();
            self.is_last_chance = true;
            _ = self.pass_on(wire, el);
        }
        self.incoming.buffer.clear(&self.incoming.pool);
    }
}

fn peer_has_closed(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::ConnectionReset)
}

fn copy_of(error: &io::Error) -> io::Error {
    let described = || io::Error::new(error.kind(), error.to_string());
    error.raw_os_error().map_or_else(described, io::Error::from_raw_os_error)
}

impl Incoming {
    fn reader<F: FnMut(&mut [u8]) -> io::Result<usize>>(&mut self, receive: F) -> Reader<'_, F> {
        Reader { incoming: self, receive, reads_left: READS_PER_CALL }
    }
}

/// Lets a filter take small pieces of large reads. The loop is level-triggered, so it comes back for
/// whatever those have left in the kernel.
struct Reader<'a, F> {
    incoming: &'a mut Incoming,
    receive: F,
    reads_left: u8,
}

impl<F: FnMut(&mut [u8]) -> io::Result<usize>> Read for Reader<'_, F> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Incoming { buffer, pool, arrived } = &mut *self.incoming;
        if buffer.is_empty() {
            if self.reads_left == 0 {
                return Err(ErrorKind::WouldBlock.into());
            }
            *buffer = Buffer::with_capacity(BATCH, pool);
            let space = buffer.spare();
            let (room, count) = (space.len(), (self.receive)(space)?);
            buffer.advance(count);
            *arrived |= count > 0;
            // A short read has emptied the socket. The end of the stream can be read again.
            self.reads_left = match count {
                0 => self.reads_left,
                _ if count < room => 0,
                _ => self.reads_left - 1,
            };
        }
        let count = (&**buffer).read(into)?;
        buffer.consume(count, pool);
        Ok(count)
    }
}

struct Writer<F>(F);

impl<F: FnMut(&[IoSlice<'_>]) -> io::Result<usize>> Write for Writer<F> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.write_vectored(&[IoSlice::new(data)])
    }

    fn write_vectored(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        (self.0)(slices)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
