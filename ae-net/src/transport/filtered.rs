//! A [`Filter`] on top of a wire, with the buffering and the accounting that it needs.
//!
//! A filter also sends bytes of its own, such as TLS's session tickets and close_notify. A peer
//! that has closed answers those bytes with a reset, which does not count as a failure as long as
//! none of the user's bytes is lost.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::mem;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop};

use super::Wire;
use super::delivery::DeliveryTracker;
use super::gather::gather;
use crate::Filter;
use crate::error::{is_out_of_memory, is_retryable};
use crate::machine::{Close, FilterState, Probe, Sent};
use crate::memory::{Buffer, Charge, Pool, Queue};

/// How much is read from the wire at a time, and how much output the filter is given at a time.
const BATCH: usize = 64 << 10;
/// The most reads from the wire in one `handshake` or `receive`. Without a limit, a peer could hold
/// up the loop with bytes that the filter turns into no input.
const READS_PER_CALL: u8 = 4;

pub(crate) struct Filtered {
    filter: Box<dyn Filter>,
    incoming: Incoming,
    /// The end or the error that the filter reached after the bytes that the last `receive`
    /// returned. The next `receive` returns it.
    outcome: Option<io::Result<usize>>,
    /// Whether the filter may have input ready, because the last call stopped before the wire would
    /// block.
    may_hold_input: bool,
    /// Whether the wire has taken any bytes since the last `take_state`.
    bytes_left: bool,
    /// The bytes that the filter has taken in either direction, and has yet to give back.
    charge: Charge,
    delivery: DeliveryTracker,
    /// Whether the filter has been told of the end of the output, or must not be as it has failed.
    ended: bool,
    /// Whether the filter marked the end with bytes of its own, such as close_notify.
    has_trailer: bool,
    /// Whether sends must go straight to the socket, because it will close before another poll.
    bypass_completions: bool,
    /// The error with which a send failed or would fail. Once it is set, no more sends are tried.
    send_error: Option<io::Error>,
}

/// The bytes that have been read from the wire, and that the filter has yet to take.
struct Incoming {
    buffer: Buffer,
    pool: Rc<Pool>,
    /// Whether any bytes have arrived since the last `take_state`.
    arrived: bool,
    /// How many bytes the filter has read since it last had a result.
    undecoded: usize,
}

impl Filtered {
    pub(crate) fn new(filter: Box<dyn Filter>, pool: Rc<Pool>) -> Box<Filtered> {
        let charge = pool.new_charge();
        let incoming = Incoming { buffer: Buffer::default(), pool, arrived: false, undecoded: 0 };
        Box::new(Filtered {
            filter,
            incoming,
            outcome: None,
            may_hold_input: false,
            bytes_left: false,
            charge,
            delivery: DeliveryTracker::default(),
            ended: false,
            has_trailer: false,
            bypass_completions: false,
            send_error: None,
        })
    }

    pub(crate) fn filter(&self) -> &dyn Filter {
        &*self.filter
    }

    pub(super) fn may_hold_input(&self) -> bool {
        self.may_hold_input
    }

    /// How many bytes the filter counts as towards the loop's budget.
    pub(crate) fn memory(&self) -> usize {
        self.charge.bytes() + self.incoming.buffer.capacity()
    }

    pub(crate) fn tighten(&mut self) {
        self.incoming.buffer.tighten(&self.incoming.pool);
    }

    pub(crate) fn take_state(&mut self) -> FilterState {
        // A filter may drop what it reads, as TLS does with empty records, so the estimate is bounded.
        self.charge.set(self.incoming.undecoded.min(BATCH) + self.delivery.unflushed());
        FilterState {
            holds_input: self.may_hold_input,
            holds_output: !self.delivery.is_flushed()
                || self.send_error.is_none() && self.filter.has_output(),
            bytes_left: mem::take(&mut self.bytes_left),
            bytes_arrived: mem::take(&mut self.incoming.arrived),
        }
    }

    fn end(&mut self) {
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
        wire: &Wire,
        el: &mut EventLoop<S, B>,
        early_input: Buffer,
    ) -> io::Result<()> {
        if !early_input.is_empty() {
            self.incoming.buffer = early_input;
        }
        let result =
            self.filter.handshake(&mut self.incoming.reader(|buffer| wire.receive(el, buffer)));
        self.may_hold_input = result.is_ok();
        if result.is_ok() {
            self.incoming.undecoded = 0;
        }
        self.incoming.buffer.shrink(&self.incoming.pool);
        result.inspect_err(|error| self.send_alert(error, wire, el))
    }

    #[inline(never)]
    pub(super) fn receive<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
        buffer: &mut [u8],
        discarding: bool,
    ) -> io::Result<usize> {
        let (mut len, mut outcome) = (0, self.outcome.take());
        let mut reader = self.incoming.reader(|buffer| wire.receive(el, buffer));
        while outcome.is_none() && len < buffer.len() {
            match self.filter.read(&mut reader, &mut buffer[len..]) {
                Ok(count @ 1..) => (len, reader.incoming.undecoded) = (len + count, 0),
                other => outcome = Some(other),
            }
        }
        self.incoming.buffer.shrink(&self.incoming.pool);
        let would_block = matches!(&outcome, Some(Err(error)) if is_retryable(error));
        self.may_hold_input = len > 0 && !would_block;
        match outcome {
            Some(Err(error)) if len == 0 && discarding && self.is_harmless(&error, wire, el) => {
                Ok(0)
            }
            Some(result) if len == 0 => {
                result.inspect_err(|error| self.send_alert(error, wire, el))
            }
            outcome => {
                self.outcome = outcome.filter(|_| !would_block);
                Ok(len)
            }
        }
    }

    /// Reads the input that is left on a wire that has failed, and returns the error that the filter
    /// finds in it. A peer that sends an alert and closes often causes a reset that is seen first.
    pub(crate) fn find_alert<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
        mut is_handshaking: bool,
    ) -> Option<io::Error> {
        let (mut plain, mut outcome) = ([0; 16 << 10], self.outcome.take());
        let mut reader = self.incoming.reader(|buffer| wire.receive_last(el, buffer));

        for _ in 0..1024 {
            reader.reads_left = READS_PER_CALL;
            let step = outcome.take().unwrap_or_else(|| match is_handshaking {
                true => self.filter.handshake(&mut reader).map(|()| {
                    is_handshaking = false;
                    1
                }),
                false => self.filter.read(&mut reader, &mut plain),
            });
            match step {
                Ok(1..) => {}
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) if is_retryable(&error) && reader.reads_left < READS_PER_CALL => {}
                last => return last.err(),
            }
        }
        None
    }

    /// Whether a read error on a closing connection leaves the close clean. The input is discarded,
    /// so it may be truncated, and the peer need not have read the filter's own last bytes.
    fn is_harmless<S, B: ApiState>(
        &mut self,
        error: &io::Error,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
    ) -> bool {
        if self.has_trailer && peer_has_closed(error) && self.undelivered(wire, el) == 0 {
            self.send_error = Some(copy_of(error));
            return true;
        }
        error.kind() == ErrorKind::UnexpectedEof
    }

    /// Flushes the filter at once if `error` is fatal. The filter may have an alert for the peer,
    /// and a failed connection gets no other flush.
    fn send_alert<S, B: ApiState>(
        &mut self,
        error: &io::Error,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
    ) {
        if !is_retryable(error) {
            (self.ended, self.bypass_completions) = (true, true);
            _ = self.flush_filter(wire, el);
        }
    }
}

/// # Output
impl Filtered {
    #[inline(never)]
    pub(super) fn send<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
        queue: &Queue,
        most: usize,
    ) -> Sent {
        // Pass on the last batch before taking another. A filter then holds one batch at most, and
        // a slow peer's output waits in the queue, where the limits count it.
        if (self.send_error.is_some() || !self.delivery.is_flushed())
            && let Err(error) = self.flush_filter(wire, el)
        {
            return Sent::Failed(error);
        }
        let pool = Rc::clone(&self.incoming.pool);
        gather((queue, &pool), most.min(BATCH), |slices, _| match self.filter.write(slices) {
            Ok(count @ 1..) => {
                self.delivery.filter_took(count);
                // The filter has taken the bytes, so any other error is left for the next call.
                let blocked = self.flush_filter(wire, el).is_err_and(|error| is_retryable(&error));
                Sent::Took { count, all: !blocked }
            }
            // Whatever the filter's error is, trying again would not help.
            Ok(0) => {
                Sent::Failed(io::Error::new(ErrorKind::WriteZero, "the filter takes no output"))
            }
            Err(error) if is_retryable(&error) || is_out_of_memory(&error) => {
                Sent::Failed(io::Error::other(error))
            }
            Err(error) => Sent::Failed(error),
        })
    }

    /// Gives the wire all the output that the filter holds.
    fn flush_filter<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<()> {
        if let Some(error) = &self.send_error {
            return Err(copy_of(error));
        }
        let send = |slices: &[IoSlice<'_>]| {
            wire.send_vectored(el, slices, self.bypass_completions).inspect(|&count| {
                self.bytes_left = true;
                self.delivery.wire_took(count);
            })
        };
        match self.filter.flush(&mut Writer(send)) {
            Ok(()) => self.delivery.end_batch(|| wire.undelivered(el)),
            Err(error) if is_retryable(&error) || is_out_of_memory(&error) => return Err(error),
            Err(error) => return Err(copy_of(self.send_error.insert(error))),
        }
        Ok(())
    }

    pub(super) fn pass_on<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
        last: bool,
    ) -> io::Result<()> {
        if last {
            self.end();
        }
        match self.flush_filter(wire, el).and_then(|()| wire.flush(el)) {
            Err(error) if peer_has_closed(&error) && self.undelivered(wire, el) == 0 => {
                self.send_error = Some(error);
                Ok(())
            }
            result => result,
        }
    }

    pub(super) fn probe<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<Probe> {
        // Once the peer's system has all of the user's bytes, a close need not wait for the
        // filter's own.
        let only_filter_bytes_left = wire.undelivered(el) > 0 && self.undelivered(wire, el) == 0;
        match self.send_error.as_ref().map_or_else(|| wire.probe(el), |error| Err(copy_of(error))) {
            Ok(probe) if only_filter_bytes_left && self.ended => {
                Ok(Probe { send_queue: 0, ..probe })
            }
            Err(error)
                if self.ended && peer_has_closed(&error) && self.undelivered(wire, el) == 0 =>
            {
                Ok(Probe { hung_up: true, ..Probe::default() })
            }
            result => result,
        }
    }

    pub(super) fn undelivered<S, B: ApiState>(
        &mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
    ) -> usize {
        // If a reset has emptied the send queue, its size says nothing about delivery. `usize::MAX`
        // keeps the previous answer.
        let on_the_wire = wire.undelivered(el);
        self.delivery.undelivered(if wire.has_lost_send_queue() { usize::MAX } else { on_the_wire })
    }

    pub(super) fn close<S, B: ApiState>(
        mut self,
        wire: &Wire,
        el: &mut EventLoop<S, B>,
        close: Close,
    ) {
        // No output was dropped, as after an idle timeout, so the filter marks a normal end.
        if close == Close::Unconfirmed {
            self.end();
            self.bypass_completions = true;
            _ = self.flush_filter(wire, el);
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

/// The `socket` that a filter reads: it serves small reads from large reads of the wire. The loop
/// is level-triggered, so it reports the socket again if input is left in the kernel.
struct Reader<'a, F> {
    incoming: &'a mut Incoming,
    receive: F,
    reads_left: u8,
}

impl<F: FnMut(&mut [u8]) -> io::Result<usize>> Read for Reader<'_, F> {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        let Incoming { buffer, pool, arrived, undecoded } = &mut *self.incoming;
        if buffer.is_empty() {
            if self.reads_left == 0 {
                return Err(ErrorKind::WouldBlock.into());
            }
            buffer.clear(pool);
            *buffer = Buffer::with_capacity(BATCH, pool);
            let space = buffer.spare();
            let (room, count) = (space.len(), (self.receive)(space)?);
            buffer.advance(count);
            *arrived |= count > 0;
            // A short read has emptied the socket, so do not read again. The end of the stream does
            // not count, so that the filter can see it more than once.
            self.reads_left = match count {
                0 => self.reads_left,
                _ if count < room => 0,
                _ => self.reads_left - 1,
            };
        }
        let count = (&**buffer).read(into)?;
        buffer.consume(count, pool);
        *undecoded = undecoded.saturating_add(count);
        Ok(count)
    }
}

/// The `socket` that a filter writes to.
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
