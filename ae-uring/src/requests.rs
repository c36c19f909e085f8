//! Level-triggered readiness out of one-shot polls.
//!
//! A multishot poll is edge-triggered, so each poll here fires once and is armed again by the next
//! turn, after the handlers have run. Each direction has its own request. A request reports only
//! what woke it, so one for both directions would miss the second; and this way a change of
//! interest never has to rewrite a request that is pending.
//!
//! For an attached socket, the readable direction's request is a multishot receive. That stops once
//! the socket says it has no more data, and can so miss an end or a reset that came with the last
//! bytes. A third request, a poll for the hang-up alone, catches those.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::{Fired, MAX_WAIT};
use io_uring::{cqueue, opcode, squeue, types};

use crate::sys::{poll_bits, readiness};
use crate::uring::Slot;
use crate::{Uring, buffers};

/// Stands for that third request where the other two go by their direction.
const HANG_UP: Mask = Mask::from_bits_retain(0x8);
const REQUESTS: [Mask; 3] = [Mask::READABLE, Mask::WRITABLE, HANG_UP];

/// A request's `user_data` is its descriptor, and below that one of these or a bit of `REQUESTS`.
/// It needs no generation: deleting a descriptor waits for its last completion.
const CANCEL: u8 = 0x10;
const PARKED: u8 = 0x20;
const SEND: u8 = 0x40;

fn token(fd: RawFd, kind: u8) -> u64 {
    (fd as u64) << 8 | u64::from(kind)
}

#[inline]
fn poll(fd: RawFd, bits: u32) -> squeue::Entry {
    opcode::PollAdd::new(types::Fd(fd), bits).build()
}

/// How long to wait before trying again, when the system is short of memory or descriptors.
pub(crate) const RETRY_DELAY: Duration = Duration::from_millis(25);
static RETRY: types::Timespec = types::Timespec::new().nsec(RETRY_DELAY.subsec_nanos());

/// Since Linux 6.13 a call runs only this many deferred completions, unless it waits for more.
const KERNEL_BATCH: usize = 20;

impl Uring {
    /// One round of arming and waiting. Returns whether something ended it, other than the timeout
    /// or a signal.
    pub(crate) fn round(
        &mut self,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        if self.ring.is_none() {
            return self.round_without_ring(timeout, fired);
        }
        self.settle(None)?;
        self.request_sends(fired)?;
        self.arm_changed(fired)?;
        let capacity = self.ring().completion_capacity();
        if self.owed >= capacity {
            self.settle(Some(fired))?;
        }

        // Whatever is queued again has fired already, or has requests to make before any sleep.
        let (owed, unfinished) = (self.owed as usize, !self.changed.is_empty());
        let may_sleep = timeout != Some(Duration::ZERO) && !unfinished;
        let gather = self.streams.as_ref().and_then(|streams| streams.crowd.gather());
        let gather = gather.filter(|_| may_sleep && owed == 0);
        if let Some((batch, patience)) = gather {
            // Without a timeout the kernel would give up altogether when the patience ends.
            let timeout = timeout.unwrap_or(MAX_WAIT);
            self.ring().enter_gathering(batch, patience.min(timeout), Some(timeout))?;
        } else {
            let want = if may_sleep { self.owed + 1 } else { 0 };
            self.ring().enter(want, timeout)?;
        }
        let first = self.reap(Some(fired))?;
        let taken = first + self.take_the_rest(first, !may_sleep, fired)?;
        if let Some(streams) = &mut self.streams {
            streams.sends_are_over();
            if gather.is_some() {
                streams.crowd.gathered(taken);
            }
        }
        Ok(unfinished || taken > owed)
    }

    /// Goes back for what the kernel kept after a call that brought `last` completions: while they
    /// come in full batches, or for `everything` that was ready. Returns how many more it took.
    ///
    /// Asking for all of them in one call would take a timeout, and even one of zero gives up the
    /// processor until a timer has fired. That costs far more than these calls, which never wait.
    fn take_the_rest(
        &mut self,
        mut last: usize,
        everything: bool,
        fired: &mut Fired,
    ) -> io::Result<usize> {
        let full = KERNEL_BATCH.min(self.ring().completion_capacity() as usize);
        // Enough for each request of each descriptor, so that busy peers cannot keep this going.
        let mut calls = 0..REQUESTS.len() * self.slots.len() / full + 2;
        let mut taken = 0;
        while self.ring().has_unsubmitted()
            || self.ring().queues.submission().cq_overflow()
            || (everything || last >= full) && self.ring().has_backlog() && calls.next().is_some()
        {
            self.ring().enter(0, None)?;
            last = self.reap(Some(fired))?;
            taken += last;
        }
        Ok(taken)
    }

    #[inline]
    fn push(&mut self, request: &squeue::Entry, mut fired: Option<&mut Fired>) -> io::Result<()> {
        // SAFETY: requests point only to a static or to the outbox. That never moves, is reused only
        // after `sends_are_over`, and is leaked if the ring cannot be brought to rest.
        while !unsafe { self.ring().try_push(request) } {
            self.ring().submit()?;
            self.reap(fired.as_deref_mut())?;
        }
        Ok(())
    }

    fn request_sends(&mut self, fired: &mut Fired) -> io::Result<()> {
        while let Some((fd, send)) = self.streams.as_mut().and_then(|streams| streams.next_send()) {
            self.push(&send.user_data(token(fd, SEND)), Some(fired))?;
            self.streams().requested(fd);
        }
        Ok(())
    }

    /// Brings the requests of every changed descriptor in line with its interest.
    fn arm_changed(&mut self, fired: &mut Fired) -> io::Result<()> {
        // What is queued meanwhile has fired, and is for the next poll.
        let count = self.changed.len();
        for index in 0..count {
            let fd = self.changed[index];
            self.slots[fd as usize].queued = false;
            if let Err(error) = self.arm(fd, fired) {
                self.changed.drain(..=index);
                self.queue(fd);
                return Err(error);
            }
        }
        self.changed.drain(..count);
        if !self.parked.armed && !self.parked.is_empty() {
            let request = match self.parked.stuck_ready {
                true => opcode::Timeout::new(&RETRY).build(),
                false => poll(self.parked.fd(), poll_bits(Mask::READABLE)),
            };
            self.push(&request.user_data(token(0, PARKED)), Some(fired))?;
            self.parked.armed = true;
        }
        Ok(())
    }

    #[inline]
    fn arm(&mut self, fd: RawFd, fired: &mut Fired) -> io::Result<()> {
        let slot = self.slots[fd as usize];
        if slot.attached {
            return self.arm_stream(fd, fired);
        }
        let masks = (if slot.parked { Mask::NONE } else { slot.wanted }, slot.armed);
        for direction in [Mask::READABLE, Mask::WRITABLE] {
            self.keep(fd, direction, masks, fired, || poll(fd, poll_bits(direction)))?;
        }
        Ok(())
    }

    #[inline]
    fn arm_stream(&mut self, fd: RawFd, fired: &mut Fired) -> io::Result<()> {
        let mut needed = self.prepare_stream(fd, fired)?;
        let armed = self.slots[fd as usize].armed;
        let (starved, polled) =
            (self.streams().is_starved(fd), self.streams().is_polled(fd, armed.is_readable()));
        needed.set(HANG_UP, needed.is_readable() && !polled);
        let masks = (needed, armed);
        self.keep(fd, Mask::READABLE, masks, fired, || match polled {
            true => poll(fd, poll_bits(Mask::READABLE)),
            false => opcode::RecvMulti::new(types::Fd(fd), buffers::GROUP).build(),
        })?;
        self.keep(fd, HANG_UP, masks, fired, || poll(fd, libc::EPOLLRDHUP as u32))?;
        self.keep(fd, Mask::WRITABLE, masks, fired, || match starved {
            true => opcode::Timeout::new(&RETRY).build(),
            false => poll(fd, poll_bits(Mask::WRITABLE)),
        })
    }

    /// Makes or cancels one direction's request, so that it is pending exactly if it is `needed`.
    /// `armed` is from before any push, so what fires meanwhile is not armed ahead of its handler.
    #[inline(always)]
    fn keep(
        &mut self,
        fd: RawFd,
        direction: Mask,
        (needed, armed): (Mask, Mask),
        fired: &mut Fired,
        request: impl FnOnce() -> squeue::Entry,
    ) -> io::Result<()> {
        if (needed - armed).contains(direction) {
            self.push(&request().user_data(token(fd, direction.bits())), Some(fired))?;
            self.slots[fd as usize].armed |= direction;
        } else if (armed - needed).contains(direction) {
            self.cancel(fd, direction, Some(fired))?;
        }
        Ok(())
    }

    /// Reports what an attached socket is ready for already, and returns the requests it needs.
    #[inline]
    fn prepare_stream(&mut self, fd: RawFd, fired: &mut Fired) -> io::Result<Mask> {
        let Slot { wanted, parked, .. } = self.slots[fd as usize];
        let (needed, ready) = self.streams().prepare(fd, wanted);
        if !ready.is_empty() {
            fired.merge(fd, ready);
            self.queue(fd);
        }
        // It is parked only for writing, and only for as long as it waits for room.
        if parked && needed.is_writable() && !self.streams().is_starved(fd) {
            return Ok(needed - Mask::WRITABLE);
        }
        self.unpark(fd)?;
        Ok(needed)
    }

    fn cancel(&mut self, fd: RawFd, direction: Mask, fired: Option<&mut Fired>) -> io::Result<()> {
        let Slot { armed, cancelled, .. } = self.slots[fd as usize];
        if (armed - cancelled).contains(direction) {
            // `PollRemove` refuses a request that has been woken. If the readiness has gone again,
            // that request goes back to waiting and never completes.
            let remove = opcode::AsyncCancel::new(token(fd, direction.bits()));
            self.push(&remove.build().user_data(token(fd, CANCEL)), fired)?;
            // The cancellation completes, and so does its target, unless `push` has just seen it.
            let slot = &mut self.slots[fd as usize];
            slot.cancelled |= slot.armed & direction;
            self.owed += 1 + u32::from(slot.armed.contains(direction));
        }
        Ok(())
    }

    /// Ends the requests of `fds`. On return the kernel has let go of their files and buffers.
    ///
    /// The wait runs every receive that has been woken and is not cancelled by then. After a fork
    /// that input may be meant for the child, so all receives end, and the next poll renews them.
    pub(crate) fn disarm(&mut self, fds: impl IntoIterator<Item = RawFd>) -> io::Result<()> {
        if self.ring.is_none() {
            return Ok(());
        }
        if self.streams.as_mut().is_some_and(|streams| streams.forks.take_new()) {
            for fd in 0..self.slots.len() {
                if self.slots[fd].attached {
                    self.cancel(fd as RawFd, Mask::READABLE, None)?;
                }
            }
        }
        for fd in fds {
            REQUESTS.into_iter().try_for_each(|direction| self.cancel(fd, direction, None))?;
        }
        self.settle(None)
    }

    /// Ends the request that watches the inner epoll set.
    pub(crate) fn disarm_parked(&mut self) -> io::Result<()> {
        if self.parked.armed {
            let cancel = opcode::AsyncCancel::new(token(0, PARKED)).build();
            self.push(&cancel.user_data(token(0, CANCEL)), None)?;
            self.owed += 1;
        }
        while self.parked.armed {
            self.ring().enter(1, None)?;
            self.reap(None)?;
        }
        Ok(())
    }

    /// Submits what is queued, and waits for the cancellations under way.
    #[inline]
    fn settle(&mut self, mut fired: Option<&mut Fired>) -> io::Result<()> {
        while self.owed > 0 || self.ring().has_unsubmitted() {
            let want = self.owed.min(self.ring().completion_capacity());
            self.ring().enter(want, None)?;
            self.reap(fired.as_deref_mut())?;
        }
        Ok(())
    }

    /// Takes the completions, and returns how many there were. Outside a poll there is nowhere to
    /// report readiness, and no need: the next poll arms again and finds what is still true.
    fn reap(&mut self, mut fired: Option<&mut Fired>) -> io::Result<usize> {
        let mut count = 0;
        let mut parked_ready = false;
        while let Some(completion) = { self.ring().queues.completion().next() } {
            count += 1;
            let (fd, kind) = ((completion.user_data() >> 8) as RawFd, completion.user_data() as u8);
            match kind {
                CANCEL => {
                    debug_assert!(self.owed > 0, "a cancellation completed that was not counted");
                    self.owed -= 1;
                }
                PARKED => {
                    debug_assert!(self.parked.armed, "the inner epoll set had no request pending");
                    (self.parked.armed, parked_ready) = (false, true);
                }
                SEND => {
                    self.streams().send_failed(fd, completion.result());
                    self.queue(fd);
                }
                _ => {
                    let direction = Mask::from_bits_retain(kind);
                    if self.complete(fd, direction, &completion)
                        && let Some(fired) = &mut fired
                    {
                        fired.merge(fd, direction);
                    }
                }
            }
        }
        if let Some(fired) = fired.filter(|_| parked_ready && !self.parked.is_empty()) {
            for (fd, ready) in self.parked.ready()? {
                let slot = &mut self.slots[fd as usize];
                if ready.intersects(slot.wanted) {
                    fired.merge(fd, ready);
                }
                slot.queue(fd, &mut self.changed);
            }
        }
        Ok(count)
    }

    /// Takes a completion of one direction's request, and returns whether that is readiness.
    #[inline]
    fn complete(&mut self, fd: RawFd, direction: Mask, completion: &cqueue::Entry) -> bool {
        let (result, flags) = (completion.result(), completion.flags());
        let slot = &mut self.slots[fd as usize];
        debug_assert!(slot.armed.contains(direction), "a request completed that was not pending");
        debug_assert!(slot.armed.contains(slot.cancelled), "a finished request is being cancelled");
        debug_assert!(
            self.owed >= slot.cancelled.bits().count_ones(),
            "a cancelled request was not counted"
        );
        slot.queue(fd, &mut self.changed);
        if !cqueue::more(flags) {
            self.owed -= u32::from(slot.cancelled.contains(direction));
            slot.cancelled -= direction;
            slot.armed -= direction;
        }
        // A full queue brings completions before every dropped direction has been cancelled.
        let wanted = slot.wanted.contains(direction) && result != -libc::ECANCELED;
        if direction == HANG_UP {
            if result != -libc::ECANCELED {
                self.streams().mark_behind(fd);
            }
        } else if slot.attached && direction == Mask::READABLE {
            self.streams().received(fd, result, cqueue::buffer_select(flags));
        } else if result >= 0
            && !readiness(result as u32).contains(direction)
            && (wanted || slot.attached)
        {
            // The peer has half-closed. If parking fails, a spurious event is better than none.
            let mask = if slot.attached { direction } else { slot.wanted };
            slot.parked = slot.parked || self.parked.watch(fd, mask).is_ok();
            return wanted && !slot.parked;
        }
        // A failure, such as EBADF, is for the handler's own call to find.
        wanted
    }
}
