//! A model of a TCP connection, with a scripted client at one end and a service's socket calls at
//! the other.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io::{self, IoSlice, Read};
use std::mem;
use std::rc::Rc;
use std::time::Duration;

use ae_core::{Mask, Time};

use super::End;
use crate::machine::Probe;

/// How many bytes each direction holds.
pub(crate) const CAPACITY: usize = 64 << 10;

pub(crate) type SharedLink = Rc<RefCell<Link>>;

pub(super) enum Action {
    Send(VecDeque<u8>),
    Wait(Duration),
    ReadSlowly(usize, Duration),
    Scramble(u64, Duration),
    CloseWrite,
    Reset,
}

/// The state of one direction.
#[derive(Clone, Copy, Default, PartialEq)]
enum Stream {
    #[default]
    Flowing,
    Ended,
    Reset,
}

#[derive(Default)]
pub(crate) struct Link {
    connected_at: Time,
    script: VecDeque<Action>,
    next_action_at: Time,
    /// How many bytes the client reads at a time, and how long it then pauses.
    pace: (usize, Duration),
    next_read_at: Time,
    scrambler: Option<Scrambler>,
    received: Vec<u8>,
    /// How the client saw the stream end, and how long after the connect.
    end: Option<(End, Duration)>,

    to_service: VecDeque<u8>,
    from_client: Stream,
    to_client: VecDeque<u8>,
    from_service: Stream,
    /// Whether the client's reset has yet to be reported. A socket reports a reset only once.
    reset_pending: bool,
    /// Whether the client half-closed before its reset. Reads then find the end, as on Linux.
    ended_before_reset: bool,
    interest: Mask,
    closed: bool,
}

/// # The client's side
impl Link {
    pub(super) fn new(now: Time) -> Link {
        Link { connected_at: now, pace: (usize::MAX, Duration::ZERO), ..Link::default() }
    }

    pub(super) fn add(&mut self, action: Action) {
        self.script.push_back(action);
    }

    pub(super) fn received(&self) -> &[u8] {
        &self.received
    }

    pub(super) fn end(&self) -> Option<(End, Duration)> {
        self.end
    }

    fn can_act(&self) -> bool {
        match self.script.front() {
            Some(Action::Send(_)) if !self.closed => self.to_service.len() < CAPACITY,
            next => next.is_some(),
        }
    }

    fn is_reading(&self) -> bool {
        self.end.is_none() && self.from_client != Stream::Reset
    }

    fn can_read(&self) -> bool {
        let has_data_or_end = !self.to_client.is_empty() || self.from_service != Stream::Flowing;
        self.is_reading() && self.pace.0 > 0 && has_data_or_end
    }

    /// Returns when [`advance`](Self::advance) or the service next has something to do. The time
    /// may be in the past.
    pub(crate) fn next_event(&self) -> Option<Time> {
        let sees_reset = self.is_reading() && self.from_service == Stream::Reset;
        let at_once = (sees_reset || !self.ready().is_empty()).then_some(self.connected_at);
        let (act, read) = (
            self.can_act().then_some(self.next_action_at),
            self.can_read().then_some(self.next_read_at),
        );
        [at_once, act, read].into_iter().flatten().min()
    }

    /// Whether the service has closed and the client has stopped reading, so nothing more can
    /// happen.
    pub(crate) fn is_over(&self) -> bool {
        self.closed && !self.is_reading()
    }

    /// Runs the client's actions and reads that are due. The actions stop after each piece that is
    /// sent, so that the service sees the pieces one by one.
    pub(crate) fn advance(&mut self, now: Time) {
        while self.can_act() && self.next_action_at <= now && self.act(now) {}
        if self.is_reading() && self.from_service == Stream::Reset {
            self.end = Some((End::Reset, now - self.connected_at));
        } else if self.can_read() && self.next_read_at <= now {
            self.read(now);
        }
    }

    /// Takes the next action, and returns whether another may follow at once.
    fn act(&mut self, now: Time) -> bool {
        match self.script.pop_front() {
            Some(Action::Send(mut data)) if self.from_client == Stream::Flowing && !self.closed => {
                let (count, delay) = self.piece(data.len().min(CAPACITY - self.to_service.len()));
                self.to_service.extend(data.drain(..count));
                self.next_action_at = now + delay;
                if !data.is_empty() {
                    self.script.push_front(Action::Send(data));
                }
                return false;
            }
            // The service has closed its socket, which answers any byte with a reset.
            Some(Action::Send(data)) if self.from_client == Stream::Flowing && !data.is_empty() => {
                self.from_service = Stream::Reset;
            }
            Some(Action::Wait(time)) => self.next_action_at = now + time,
            Some(Action::ReadSlowly(bytes, interval)) => {
                (self.pace, self.next_read_at) = ((bytes, interval), now)
            }
            Some(Action::Scramble(seed, longest_delay)) => {
                self.scrambler = Some(Scrambler { state: seed, longest_delay })
            }
            Some(Action::CloseWrite) if self.from_client == Stream::Flowing => {
                self.from_client = Stream::Ended
            }
            Some(Action::Reset) if self.from_client != Stream::Reset => {
                self.ended_before_reset = self.from_client != Stream::Flowing;
                (self.from_client, self.reset_pending) = (Stream::Reset, true);
            }
            _ => {}
        }
        true
    }

    fn read(&mut self, now: Time) {
        let (count, delay) = self.piece(self.to_client.len().min(self.pace.0));
        if count == 0 {
            self.end = Some((End::Normal, now - self.connected_at));
        }
        self.received.extend(self.to_client.drain(..count));
        self.next_read_at = now + self.pace.1 + delay;
    }

    /// Returns how many of `len` bytes go in one piece, and how long the next piece has to wait.
    fn piece(&mut self, len: usize) -> (usize, Duration) {
        self.scrambler
            .as_mut()
            .filter(|_| len > 0)
            .map_or((len, Duration::ZERO), |scrambler| scrambler.piece(len))
    }
}

/// # The service's side
impl Link {
    fn has_room(&self) -> bool {
        // Linux reports a socket writable once a third of its send buffer is free.
        self.to_client.len() <= CAPACITY * 2 / 3
    }

    /// Returns the directions that are both watched and ready.
    pub(crate) fn ready(&self) -> Mask {
        let mut ready = Mask::NONE;
        ready.set(
            Mask::READABLE,
            !self.to_service.is_empty() || self.from_client != Stream::Flowing,
        );
        ready.set(Mask::WRITABLE, self.has_room() || self.from_client == Stream::Reset);
        ready & self.interest
    }

    pub(crate) fn watch(&mut self, interest: Mask) {
        self.interest = interest;
    }

    fn take_error(&mut self) -> io::Result<()> {
        if mem::take(&mut self.reset_pending) {
            Err(io::Error::from_raw_os_error(libc::ECONNRESET))
        } else {
            Ok(())
        }
    }

    pub(crate) fn receive(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self.from_client {
            _ if !self.to_service.is_empty() => {
                self.to_service.make_contiguous();
                self.to_service.read(buffer)
            }
            Stream::Flowing => Err(io::ErrorKind::WouldBlock.into()),
            _ if self.ended_before_reset => Ok(0),
            _ => self.take_error().map(|()| 0),
        }
    }

    pub(crate) fn send(&mut self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        self.take_error()?;
        if self.from_client == Stream::Reset || self.from_service != Stream::Flowing {
            return Err(io::Error::from_raw_os_error(libc::EPIPE));
        }
        let before = self.to_client.len();
        for slice in slices {
            self.to_client.extend(&slice[..slice.len().min(CAPACITY - self.to_client.len())]);
        }
        match self.to_client.len() - before {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }

    pub(crate) fn send_end(&mut self) {
        self.from_service = Stream::Ended;
    }

    pub(crate) fn send_queue(&self) -> usize {
        self.to_client.len()
    }

    pub(crate) fn probe(&mut self) -> io::Result<Probe> {
        self.reset_pending |= self.from_client == Stream::Reset && !self.to_client.is_empty();
        self.take_error().map(|()| Probe { send_queue: self.send_queue(), hung_up: false })
    }

    pub(crate) fn close(&mut self, reset: bool) {
        self.from_service = if reset { Stream::Reset } else { Stream::Ended };
        (self.closed, self.interest) = (true, Mask::NONE);
    }
}

/// Chooses random lengths and delays for the pieces of a stream.
struct Scrambler {
    state: u64,
    longest_delay: Duration,
}

impl Scrambler {
    /// Returns a fraction from 0 up to 1, in units of 2^-32. The generator is linear congruential,
    /// and its output is mixed so that neighbouring seeds give unrelated runs.
    fn fraction(&mut self) -> u64 {
        self.state = self.state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (self.state ^ (self.state >> 29)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32
    }

    /// Returns the length and the delay of the next piece. The length is bounded by a power of two,
    /// and each power is equally likely, so single bytes are common.
    fn piece(&mut self, len: usize) -> (usize, Duration) {
        let bound = 1 << ((self.fraction() * u64::from(len.ilog2() + 2)) >> 32);
        let count = 1 + ((self.fraction() * bound) >> 32) as usize;
        let nanos = (self.longest_delay.as_nanos() * u128::from(self.fraction())) >> 32;
        (count.min(len), Duration::from_nanos(nanos.try_into().unwrap_or(u64::MAX)))
    }
}
