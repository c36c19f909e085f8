//! Level-triggered readiness out of one-shot polls.
//!
//! A multishot poll is edge-triggered, so each poll here fires once and is armed again by the next
//! turn, after the handlers have run. Each direction has its own request. A request reports only
//! what woke it, so one for both directions would miss the second; and this way a change of
//! interest never has to rewrite a request that is pending.

use std::os::fd::RawFd;
use std::time::Duration;
use std::{fmt, io};

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask, Time};
use io_uring::{opcode, squeue, types};

use crate::Builder;
use crate::parked::{Parked, is_listener, poll_bits, readiness};
use crate::ring::Ring;

/// A request's `user_data` is its descriptor, and below that one of these or a direction's bit.
/// It needs no generation: deleting a descriptor waits for its last completion.
const CANCEL: u8 = 0x10;
const PARKED: u8 = 0x20;

fn token(fd: RawFd, kind: u8) -> u64 {
    (fd as u64) << 8 | u64::from(kind)
}

/// Since Linux 6.13 a call runs only this many deferred completions, unless it waits for more.
const KERNEL_BATCH: usize = 20;

#[derive(Clone, Copy, Default)]
struct Slot {
    wanted: Mask,
    /// Directions with a request whose completion has not been taken.
    armed: Mask,
    /// Those among them that are being cancelled.
    cancelled: Mask,
    /// Whether the descriptor is in `Uring::changed`.
    queued: bool,
    /// Whether the inner epoll set watches it, in place of requests.
    parked: bool,
}

/// The io_uring backend. All arming, all changes of interest and the wait are one system call.
pub struct Uring {
    ring: Ring,
    settings: Builder,
    parked: Parked,
    /// Indexed by descriptor.
    slots: Vec<Slot>,
    /// Descriptors whose requests may not match their interest.
    changed: Vec<RawFd>,
    /// Completions that cancelling will bring. They are no reason to wake.
    owed: u32,
    /// Whether the last poll had more completions than the kernel runs unasked.
    busy: bool,
}

impl Uring {
    /// Starts from the default settings.
    pub fn builder() -> Builder {
        Builder::new()
    }

    pub(crate) fn new(settings: Builder) -> io::Result<Uring> {
        let (ring, parked) = (Ring::new(&settings)?, Parked::new()?);
        let (slots, changed) = (Vec::new(), Vec::new());
        Ok(Uring { ring, settings, parked, slots, changed, owed: 0, busy: false })
    }

    #[inline]
    fn queue(&mut self, fd: RawFd) {
        let slot = &mut self.slots[fd as usize];
        if !slot.queued {
            slot.queued = true;
            self.changed.push(fd);
        }
    }

    /// Queues a request that points to no memory.
    #[inline]
    fn push(&mut self, request: &squeue::Entry, mut fired: Option<&mut Fired>) -> io::Result<()> {
        // SAFETY: polls and cancellations point to no memory.
        while !unsafe { self.ring.try_push(request) } {
            self.ring.enter(0, None)?;
            self.reap(fired.as_deref_mut())?;
        }
        Ok(())
    }

    /// Brings the requests of every changed descriptor in line with its interest.
    fn arm_changed(&mut self, fired: &mut Fired) -> io::Result<()> {
        // A full queue makes `push` take completions, whose descriptors are for the next poll.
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
            let poll = opcode::PollAdd::new(types::Fd(self.parked.fd()), poll_bits(Mask::READABLE));
            self.push(&poll.build().user_data(token(0, PARKED)), Some(fired))?;
            self.parked.armed = true;
        }
        Ok(())
    }

    #[inline]
    fn arm(&mut self, fd: RawFd, fired: &mut Fired) -> io::Result<()> {
        let slot = self.slots[fd as usize];
        let wanted = if slot.parked { Mask::NONE } else { slot.wanted };
        for direction in [Mask::READABLE, Mask::WRITABLE] {
            if (wanted - slot.armed).contains(direction) {
                let poll = opcode::PollAdd::new(types::Fd(fd), poll_bits(direction));
                self.push(&poll.build().user_data(token(fd, direction.bits())), Some(fired))?;
                self.slots[fd as usize].armed |= direction;
            } else if (slot.armed - wanted).contains(direction) {
                self.cancel(fd, direction, Some(fired))?;
            }
        }
        Ok(())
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

    /// Waits for the cancellations under way, after which the kernel has let go of their files.
    fn settle(&mut self, mut fired: Option<&mut Fired>) -> io::Result<()> {
        while self.owed > 0 {
            self.ring.enter(self.owed.min(self.ring.completion_capacity()), None)?;
            self.reap(fired.as_deref_mut())?;
        }
        Ok(())
    }

    /// Takes the completions, and returns how many there were. Outside a poll there is nowhere to
    /// report readiness, and no need: the next poll arms again and finds what is still true.
    fn reap(&mut self, mut fired: Option<&mut Fired>) -> io::Result<usize> {
        let mut count = 0;
        let mut parked_ready = false;
        while let Some(completion) = { self.ring.queues.completion().next() } {
            count += 1;
            let (fd, kind) = ((completion.user_data() >> 8) as RawFd, completion.user_data() as u8);
            match kind {
                CANCEL => self.owed -= 1,
                PARKED => (self.parked.armed, parked_ready) = (false, true),
                _ => {
                    let direction = Mask::from_bits_retain(kind);
                    if self.finish_poll(fd, direction, completion.result())
                        && let Some(fired) = &mut fired
                    {
                        fired.merge(fd, direction);
                    }
                }
            }
        }
        if let Some(fired) = fired.filter(|_| parked_ready && !self.parked.is_empty()) {
            self.parked.ready()?.for_each(|(fd, ready)| fired.merge(fd, ready));
        }
        Ok(count)
    }

    /// Notes that a poll request has ended, and returns whether that is readiness.
    #[inline]
    fn finish_poll(&mut self, fd: RawFd, direction: Mask, result: i32) -> bool {
        self.queue(fd);
        let slot = &mut self.slots[fd as usize];
        slot.armed -= direction;
        if slot.cancelled.contains(direction) {
            slot.cancelled -= direction;
            self.owed -= 1;
            return false;
        }
        // A full queue brings completions before every dropped direction has been cancelled.
        if !slot.wanted.contains(direction) {
            return false;
        }
        match u32::try_from(result) {
            // A failure, such as EBADF, is for the handler's own call to find.
            Err(_) => result != -libc::ECANCELED,
            Ok(bits) if readiness(bits).contains(direction) => true,
            // The peer has half-closed. If parking fails, a spurious event is better than none.
            Ok(_) => {
                slot.parked = slot.parked || self.parked.add(fd, slot.wanted).is_ok();
                !slot.parked
            }
        }
    }

    /// One round of arming and waiting. Returns whether something ended it, other than the timeout
    /// or a signal.
    fn round(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<bool> {
        self.settle(None)?;
        self.arm_changed(fired)?;
        if self.owed >= self.ring.completion_capacity() {
            self.settle(Some(fired))?;
        }
        let (mut taken, owed) = (0, self.owed as usize);
        let may_sleep = timeout != Some(Duration::ZERO) && fired.is_empty();
        let hurried = self.busy && self.ring.has_backlog();
        if hurried {
            taken += self.drain(fired)?;
        } else {
            self.ring.enter(if may_sleep { self.owed + 1 } else { 0 }, timeout)?;
            taken += self.reap(Some(fired))?;
        }
        // Each descriptor fires at most once per direction, so this ends however busy the peers are.
        let mut more =
            !may_sleep || taken >= KERNEL_BATCH.min(self.ring.completion_capacity() as usize);
        while more && self.ring.has_backlog() || self.ring.has_unsubmitted() {
            let batch = self.drain(fired)?;
            taken += batch;
            more = batch >= self.ring.completion_capacity() as usize;
        }
        self.busy = taken > KERNEL_BATCH;
        Ok(hurried || taken > owed)
    }

    /// Takes all that the kernel has, by asking for everything and giving it no time.
    fn drain(&mut self, fired: &mut Fired) -> io::Result<usize> {
        self.ring.enter(self.ring.completion_capacity(), Some(Duration::ZERO))?;
        self.reap(Some(fired))
    }

    fn disarm(&mut self, fd: RawFd) -> io::Result<()> {
        self.cancel(fd, Mask::READABLE, None)?;
        self.cancel(fd, Mask::WRITABLE, None)?;
        self.settle(None)
    }

    /// Runs `call`, on a new ring if the kernel says that this one is another thread's.
    fn on_this_thread<T>(
        &mut self,
        mut call: impl FnMut(&mut Self) -> io::Result<T>,
    ) -> io::Result<T> {
        match call(self) {
            Err(error) if error.raw_os_error() == Some(libc::EEXIST) && self.settings.movable => {
                self.adopt(Ring::new(&self.settings)?);
                call(self)
            }
            result => result,
        }
    }

    /// Switches to a ring with no requests, for the next poll to fill.
    fn adopt(&mut self, ring: Ring) {
        (self.ring, self.owed, self.parked.armed) = (ring, 0, false);
        for fd in 0..self.slots.len() {
            (self.slots[fd].armed, self.slots[fd].cancelled) = (Mask::NONE, Mask::NONE);
            if !self.slots[fd].wanted.is_empty() {
                self.queue(fd as RawFd);
            }
        }
    }
}

impl ApiState for Uring {
    fn create() -> io::Result<Uring> {
        Uring::builder().build()
    }

    fn name(&self) -> &'static str {
        "uring"
    }

    #[inline]
    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        let index = fd as usize;
        if old.is_empty() {
            let parked = is_listener(fd)?;
            if parked {
                self.parked.add(fd, new)?;
            }
            if index >= self.slots.len() {
                self.slots.resize(index + 1, Slot::default());
            }
            self.slots[index].parked = parked;
        } else if self.slots[index].parked {
            self.parked.change(fd, new)?;
        }
        self.slots[index].wanted = new;
        self.queue(fd);
        Ok(Watch::Polled)
    }

    fn del_event(&mut self, fd: RawFd, _old: Mask) -> io::Result<()> {
        // A handler usually deletes the descriptor that has just fired, which takes no system call.
        if !self.slots[fd as usize].armed.is_empty() {
            self.on_this_thread(|uring| uring.disarm(fd))?;
        }
        let slot = &mut self.slots[fd as usize];
        if slot.parked {
            self.parked.remove(fd)?;
        }
        (slot.wanted, slot.parked) = (Mask::NONE, false);
        Ok(())
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        let deadline = timeout.map(|timeout| Time::now() + timeout);
        let mut left = timeout;
        // Not every completion is readiness, and the others must not cut the sleep short.
        while self.on_this_thread(|uring| uring.round(left, fired))? && fired.is_empty() {
            left = deadline.map(|deadline| deadline - Time::now());
        }
        Ok(())
    }

    unsafe fn after_fork(&mut self, _watched: &[(RawFd, Mask)]) -> io::Result<()> {
        let (ring, mut parked) = (Ring::new(&self.settings)?, Parked::new()?);
        for (fd, slot) in (0..).zip(&self.slots).filter(|(_, slot)| slot.parked) {
            parked.add(fd, slot.wanted)?;
        }
        self.disarm_all();
        self.parked = parked;
        self.adopt(ring);
        Ok(())
    }
}

impl Uring {
    /// Closing a ring frees its requests only some milliseconds later, and their files with them.
    /// If this fails, that is what happens.
    fn disarm_all(&mut self) {
        if !self.ring.is_inherited() {
            _ = (0..self.slots.len() as RawFd)
                .flat_map(|fd| [(fd, Mask::READABLE), (fd, Mask::WRITABLE)])
                .try_for_each(|(fd, direction)| self.cancel(fd, direction, None))
                .and_then(|()| self.settle(None));
        }
    }
}

impl Drop for Uring {
    fn drop(&mut self) {
        self.disarm_all();
    }
}

impl fmt::Debug for Uring {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Uring")
            .field("fd", &self.ring.fd())
            .field("settings", &self.settings)
            .finish_non_exhaustive()
    }
}
