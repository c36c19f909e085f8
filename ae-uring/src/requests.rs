//! Submitting requests and reaping completions: level-triggered readiness from one-shot polls.
//!
//! A multishot poll is edge-triggered, so each poll here fires once and is armed again by the next
//! turn, after the handlers have run. Each direction has its own request, for two reasons. A
//! request reports only the event that woke it, so one request for both directions would miss the
//! second direction. And a change of interest never has to rewrite a pending request.
//!
//! For an attached socket, the readable direction's request is a multishot receive. The receive
//! stops reading once the socket reports no more data, so it can miss an end of file or a reset
//! that came with the last bytes. A third request, a poll for the hang-up alone, catches those.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::Mask;
use ae_core::backend::{Fired, MAX_WAIT};
use io_uring::{cqueue, opcode, squeue, types};

use crate::sys::{poll_bits, readiness};
use crate::uring::Slot;
use crate::{Uring, buffers};

/// The bit for an attached socket's hang-up poll. The read and write requests use the bits of their
/// directions.
const HANG_UP: Mask = Mask::from_bits_retain(0x8);
const REQUESTS: [Mask; 3] = [Mask::READABLE, Mask::WRITABLE, HANG_UP];

/// A request's `user_data` is its descriptor, followed by a low byte that is one of these three
/// constants or a bit of `REQUESTS`. No generation is needed, because deleting a descriptor waits
/// for the descriptor's last completion.
const CANCEL: u8 = 0x10;
const INNER_EPOLL: u8 = 0x20;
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

/// Since Linux 6.13, `io_uring_enter` runs only this many deferred completions, unless the caller
/// waits for more.
const KERNEL_BATCH: usize = 20;

impl Uring {
    /// Submits requests, waits once and reaps the completions. Returns false if only the timeout or
    /// a signal ended the wait, and true if another round may find more.
    pub(crate) fn poll_round(
        &mut self,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        if self.ring.is_none() {
            return self.poll_round_without_ring(timeout, fired);
        }
        self.submit_and_await_cancels(None)?;
        self.request_sends(fired)?;
        self.arm_changed(fired)?;
        let capacity = self.ring().completion_capacity();
        if self.pending_cancels >= capacity {
            self.submit_and_await_cancels(Some(fired))?;
        }

        // A descriptor that is in `changed` again has fired already or still needs requests. In
        // both cases this round must not sleep.
        let (pending_cancels, unfinished) =
            (self.pending_cancels as usize, !self.changed.is_empty());
        let may_sleep = timeout != Some(Duration::ZERO) && !unfinished;
        let batching = self.streams.as_ref().and_then(|streams| streams.batcher.batch_target());
        let batching = batching.filter(|_| may_sleep && pending_cancels == 0);
        if let Some((batch, max_delay)) = batching {
            // Always pass a timeout. Without one, the kernel would end the wait after `max_delay`
            // even with no completion.
            let timeout = timeout.unwrap_or(MAX_WAIT);
            self.ring().enter_batched(batch, max_delay.min(timeout), Some(timeout))?;
        } else {
            let want = if may_sleep { self.pending_cancels + 1 } else { 0 };
            self.ring().enter(want, timeout)?;
        }
        let first = self.reap(Some(fired))?;
        let reaped = first + self.reap_backlog(first, !may_sleep, fired)?;
        if let Some(streams) = &mut self.streams {
            streams.finish_sends(|fd| {
                if self.slots[fd as usize].wanted.is_writable() {
                    fired.merge(fd, Mask::WRITABLE);
                }
            });
            if batching.is_some() {
                streams.batcher.note_batch(reaped);
            }
        }
        Ok(unfinished || reaped > pending_cancels)
    }

    /// Reaps the completions that the kernel held back in a call that brought `last` of them.
    /// Continues while calls bring full batches or, with `everything`, until the backlog is empty.
    /// Returns how many more completions were reaped.
    ///
    /// Asking for all completions in one call would need a timeout, and even a zero timeout gives
    /// up the processor until a timer has fired. That costs far more than these calls, which never
    /// wait.
    fn reap_backlog(
        &mut self,
        mut last: usize,
        everything: bool,
        fired: &mut Fired,
    ) -> io::Result<usize> {
        let full_batch = KERNEL_BATCH.min(self.ring().completion_capacity() as usize);
        // Limit the calls, so that busy peers cannot keep this loop going. The limit allows one
        // completion for each request of each descriptor.
        let mut calls = 0..REQUESTS.len() * self.slots.len() / full_batch + 2;
        let mut reaped = 0;
        while self.ring().has_unsubmitted()
            || self.ring().queues.submission().cq_overflow()
            || (everything || last >= full_batch)
                && self.ring().has_backlog()
                && calls.next().is_some()
        {
            self.ring().enter(0, None)?;
            last = self.reap(Some(fired))?;
            reaped += last;
        }
        Ok(reaped)
    }

    /// Queues `request`. If the submission queue is full, first submits it and reaps completions.
    #[inline]
    fn push(&mut self, request: &squeue::Entry, mut fired: Option<&mut Fired>) -> io::Result<()> {
        // SAFETY: requests point only to a static or into the outbox. The outbox never moves, is
        // reused only after `finish_sends`, and is leaked if `cancel_all_requests` fails.
        while !unsafe { self.ring().try_push(request) } {
            self.ring().submit()?;
            self.reap(fired.as_deref_mut())?;
        }
        Ok(())
    }

    fn request_sends(&mut self, fired: &mut Fired) -> io::Result<()> {
        while let Some((fd, send)) = self.streams.as_mut().and_then(|streams| streams.next_send()) {
            self.push(&send.user_data(token(fd, SEND)), Some(fired))?;
            self.streams().mark_requested(fd);
        }
        Ok(())
    }

    /// Brings the requests of every changed descriptor in line with its interest.
    fn arm_changed(&mut self, fired: &mut Fired) -> io::Result<()> {
        // A descriptor that joins `changed` during this loop has fired, so it must not be armed
        // again until the next poll.
        let count = self.changed.len();
        for index in 0..count {
            let fd = self.changed[index];
            self.slots[fd as usize].in_changed = false;
            if let Err(error) = self.arm(fd, fired) {
                self.changed.drain(..=index);
                self.mark_changed(fd);
                return Err(error);
            }
        }
        self.changed.drain(..count);
        if !self.inner_epoll.armed && !self.inner_epoll.is_empty() {
            let request = match self.inner_epoll.has_stale_entry {
                true => opcode::Timeout::new(&RETRY).build(),
                false => poll(self.inner_epoll.fd(), poll_bits(Mask::READABLE)),
            };
            self.push(&request.user_data(token(0, INNER_EPOLL)), Some(fired))?;
            self.inner_epoll.armed = true;
        }
        Ok(())
    }

    #[inline]
    fn arm(&mut self, fd: RawFd, fired: &mut Fired) -> io::Result<()> {
        let slot = self.slots[fd as usize];
        if slot.attached {
            return self.arm_stream(fd, fired);
        }
        let masks = (if slot.in_epoll { Mask::NONE } else { slot.wanted }, slot.armed);
        for direction in [Mask::READABLE, Mask::WRITABLE] {
            self.sync_request(fd, direction, masks, fired, || poll(fd, poll_bits(direction)))?;
        }
        Ok(())
    }

    #[inline]
    fn arm_stream(&mut self, fd: RawFd, fired: &mut Fired) -> io::Result<()> {
        let mut needed = self.prepare_stream(fd, fired)?;
        let armed = self.slots[fd as usize].armed;
        let (out_of_memory, polled) = (
            self.streams().is_out_of_memory(fd),
            self.streams().is_polled(fd, armed.is_readable()),
        );
        needed.set(HANG_UP, needed.is_readable() && !polled);
        let masks = (needed, armed);
        self.sync_request(fd, Mask::READABLE, masks, fired, || match polled {
            true => poll(fd, poll_bits(Mask::READABLE)),
            false => opcode::RecvMulti::new(types::Fd(fd), buffers::GROUP).build(),
        })?;
        self.sync_request(fd, HANG_UP, masks, fired, || poll(fd, libc::EPOLLRDHUP as u32))?;
        self.sync_request(fd, Mask::WRITABLE, masks, fired, || match out_of_memory {
            true => opcode::Timeout::new(&RETRY).build(),
            false => poll(fd, poll_bits(Mask::WRITABLE)),
        })
    }

    /// Makes or cancels one direction's request, so that it is pending exactly if it is `needed`.
    /// The caller reads `armed` before any push. A request that completes during a push is
    /// therefore not armed again before its handler has run.
    #[inline(always)]
    fn sync_request(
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
        let Slot { wanted, armed, in_epoll, .. } = self.slots[fd as usize];
        let (mut needed, ready) = self.streams().prepare(fd, wanted);
        // A send that succeeds in this round makes the socket writable, which saves a poll.
        if (needed - armed).is_writable() && !in_epoll && self.streams().is_requested(fd) {
            needed -= Mask::WRITABLE;
            self.mark_changed(fd);
        }
        if !ready.is_empty() {
            fired.merge(fd, ready);
            self.mark_changed(fd);
        }
        // The inner epoll set watches an attached socket only for writing, and only while the
        // socket waits for room to write.
        if in_epoll && needed.is_writable() && !self.streams().is_out_of_memory(fd) {
            return Ok(needed - Mask::WRITABLE);
        }
        self.remove_from_epoll(fd)?;
        Ok(needed)
    }

    fn cancel(&mut self, fd: RawFd, direction: Mask, fired: Option<&mut Fired>) -> io::Result<()> {
        let Slot { armed, cancelled, .. } = self.slots[fd as usize];
        if (armed - cancelled).contains(direction) {
            // Use `AsyncCancel`, because `PollRemove` refuses a request that has been woken. If the
            // readiness has gone again, such a request goes back to waiting and never completes.
            let remove = opcode::AsyncCancel::new(token(fd, direction.bits()));
            self.push(&remove.build().user_data(token(fd, CANCEL)), fired)?;
            // Expect one completion for the cancel request and one for its target, unless `push`
            // has just reaped the target's.
            let slot = &mut self.slots[fd as usize];
            slot.cancelled |= slot.armed & direction;
            self.pending_cancels += 1 + u32::from(slot.armed.contains(direction));
        }
        Ok(())
    }

    /// Cancels the requests of `fds`. On return the kernel has released their files and buffers.
    ///
    /// Waiting for the cancellations also runs every other receive that has been woken. After a
    /// fork that input may be meant for the child, so then the receives of all attached sockets are
    /// cancelled too, and the next poll arms them again.
    pub(crate) fn disarm(&mut self, fds: impl IntoIterator<Item = RawFd>) -> io::Result<()> {
        if self.ring.is_none() {
            return Ok(());
        }
        if self.streams.as_mut().is_some_and(|streams| streams.has_forked()) {
            for fd in 0..self.slots.len() {
                if self.slots[fd].attached {
                    self.cancel(fd as RawFd, Mask::READABLE, None)?;
                }
            }
        }
        for fd in fds {
            REQUESTS.into_iter().try_for_each(|direction| self.cancel(fd, direction, None))?;
        }
        self.submit_and_await_cancels(None)
    }

    /// Cancels the request that watches the inner epoll set, and waits for its completion.
    pub(crate) fn disarm_inner_epoll(&mut self) -> io::Result<()> {
        if self.inner_epoll.armed {
            let cancel = opcode::AsyncCancel::new(token(0, INNER_EPOLL)).build();
            self.push(&cancel.user_data(token(0, CANCEL)), None)?;
            self.pending_cancels += 1;
        }
        while self.inner_epoll.armed {
            self.ring().enter(1, None)?;
            self.reap(None)?;
        }
        Ok(())
    }

    /// Submits the queued requests, and waits until every cancellation in flight has completed.
    #[inline]
    fn submit_and_await_cancels(&mut self, mut fired: Option<&mut Fired>) -> io::Result<()> {
        while self.pending_cancels > 0 || self.ring().has_unsubmitted() {
            let want = self.pending_cancels.min(self.ring().completion_capacity());
            self.ring().enter(want, None)?;
            self.reap(fired.as_deref_mut())?;
        }
        Ok(())
    }

    /// Empties the completion queue, and returns how many completions it held. Outside a poll
    /// `fired` is `None` and readiness is dropped. That loses nothing: the next poll arms the
    /// descriptor again and finds the readiness that remains.
    fn reap(&mut self, mut fired: Option<&mut Fired>) -> io::Result<usize> {
        let mut count = 0;
        let mut epoll_ready = false;
        while let Some(completion) = { self.ring().queues.completion().next() } {
            count += 1;
            let (fd, kind) = ((completion.user_data() >> 8) as RawFd, completion.user_data() as u8);
            match kind {
                CANCEL => {
                    debug_assert!(
                        self.pending_cancels > 0,
                        "a cancellation completed that was not counted"
                    );
                    self.pending_cancels -= 1;
                }
                INNER_EPOLL => {
                    debug_assert!(
                        self.inner_epoll.armed,
                        "the inner epoll set had no request pending"
                    );
                    (self.inner_epoll.armed, epoll_ready) = (false, true);
                }
                SEND => {
                    self.streams().send_failed(fd, completion.result());
                    self.mark_changed(fd);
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
        if let Some(fired) = fired.filter(|_| epoll_ready && !self.inner_epoll.is_empty()) {
            for (fd, ready) in self.inner_epoll.ready()? {
                let slot = &mut self.slots[fd as usize];
                if ready.intersects(slot.wanted) {
                    fired.merge(fd, ready);
                }
                slot.mark_changed(fd, &mut self.changed);
            }
        }
        Ok(count)
    }

    /// Handles a completion of one direction's request, and returns whether to report readiness.
    #[inline]
    fn complete(&mut self, fd: RawFd, direction: Mask, completion: &cqueue::Entry) -> bool {
        let (result, flags) = (completion.result(), completion.flags());
        let slot = &mut self.slots[fd as usize];
        debug_assert!(slot.armed.contains(direction), "a request completed that was not pending");
        debug_assert!(slot.armed.contains(slot.cancelled), "a finished request is being cancelled");
        debug_assert!(
            self.pending_cancels >= slot.cancelled.bits().count_ones(),
            "a cancelled request was not counted"
        );
        slot.mark_changed(fd, &mut self.changed);
        if !cqueue::more(flags) {
            self.pending_cancels -= u32::from(slot.cancelled.contains(direction));
            slot.cancelled -= direction;
            slot.armed -= direction;
        }
        // Check the interest: a full submission queue makes `push` reap completions before the
        // requests of all unwanted directions have been cancelled.
        let wanted = slot.wanted.contains(direction) && result != -libc::ECANCELED;
        if direction == HANG_UP {
            if result != -libc::ECANCELED {
                self.streams().require_plain_read(fd);
            }
        } else if slot.attached && direction == Mask::READABLE {
            self.streams().received(fd, result, cqueue::buffer_select(flags));
        } else if result >= 0
            && !readiness(result as u32).contains(direction)
            && (wanted || slot.attached)
        {
            // The poll ended on `POLLRDHUP` alone, because the peer has half-closed. Another poll
            // would spin, so move the socket to the inner epoll set. If that fails, report the
            // socket: a spurious event is better than none.
            let mask = if slot.attached { direction } else { slot.wanted };
            slot.in_epoll = slot.in_epoll || self.inner_epoll.watch(fd, mask).is_ok();
            return wanted && !slot.in_epoll;
        }
        // A failed request, such as one with `EBADF`, counts as readiness. The handler's own read
        // or write then finds the error.
        wanted
    }
}
