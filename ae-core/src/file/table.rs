//! The descriptors in the loop, and keeping the backend in step with their interest.

use std::any::Any;
use std::os::fd::RawFd;
use std::{mem, ptr};

use super::handler::Handler;
use crate::backend::{Fired, Watch};
use crate::error::Cause;
use crate::serial::Serial;
use crate::{ApiState, Error, Io, Mask, Result};

/// The serial of a slot with nothing in it. No key has it, and it is later than any poll.
const VACANT: Serial = Serial::MAX;

/// One descriptor (`aeFileEvent`), in one cache line.
#[repr(align(64))]
pub(crate) struct File<S, B> {
    pub(super) serial: Serial,
    /// What the user asked for, with the barrier.
    pub(super) wanted: Mask,
    /// What the backend was last told.
    pub(super) watched: Mask,
    /// Directions withheld from nested turns, because their handler is running.
    pub(super) suspended: Mask,
    /// Whether the descriptor is in `Files::changed`.
    queued: bool,
    always_ready: bool,
    /// Whether the backend does its reads and writes.
    pub(super) attached: bool,
    /// The directions that each handler serves: none, one, or both.
    pub(super) serves: [Mask; 2],
    /// A handler that serves something and is missing here is running.
    pub(super) handlers: [Option<Box<dyn Handler<S, B>>>; 2],
    pub(super) object: Option<Box<dyn Any>>,
}

impl<S, B> File<S, B> {
    fn vacant() -> Self {
        File {
            serial: VACANT,
            wanted: Mask::NONE,
            watched: Mask::NONE,
            suspended: Mask::NONE,
            queued: false,
            always_ready: false,
            attached: false,
            serves: [Mask::NONE; 2],
            handlers: [None, None],
            object: None,
        }
    }

    /// What the backend should be watching.
    fn due(&self) -> Mask {
        (self.wanted & Mask::BOTH) - self.suspended
    }
}

pub(crate) struct Files<S, B> {
    /// Indexed by descriptor number, and as long as the highest one has needed.
    pub(super) slots: Vec<File<S, B>>,
    /// Descriptors whose interest may differ from what the backend has.
    changed: Vec<RawFd>,
    /// Watched descriptors that the backend declined as [`Watch::AlwaysReady`].
    always_ready: Vec<RawFd>,
    /// The descriptor whose handler was called last, and so may be running.
    pub(super) last_called: RawFd,
    pub(super) len: usize,
    wanted: usize,
    watched: usize,
}

impl<S, B: ApiState> Files<S, B> {
    pub(crate) fn new() -> Self {
        Files {
            slots: Vec::new(),
            changed: Vec::new(),
            always_ready: Vec::new(),
            last_called: -1,
            len: 0,
            wanted: 0,
            watched: 0,
        }
    }

    #[inline]
    pub(super) fn get<T>(&self, io: Io<T>) -> Result<&File<S, B>> {
        match self.slots.get(io.fd as usize) {
            Some(file) if file.serial == io.serial => Ok(file),
            _ => Err(Error::new(Cause::StaleIo(io.fd))),
        }
    }

    pub(super) fn is_taken(&self, fd: RawFd) -> bool {
        self.slots.get(fd as usize).is_some_and(|file| file.serial != VACANT)
    }

    pub(super) fn insert(&mut self, fd: RawFd, serial: Serial, object: Box<dyn Any>) {
        let index = fd as usize;
        if index >= self.slots.len() {
            self.slots.resize_with(index + 1, File::vacant);
        }
        self.slots[index].serial = serial;
        self.slots[index].object = Some(object);
        self.len += 1;
    }

    /// Tells the backend first and lets go afterwards, so nothing closes while it is watched.
    pub(super) fn remove(&mut self, backend: &mut B, fd: RawFd) -> Result<File<S, B>> {
        self.tell_backend(backend, fd, Mask::NONE)?;
        if self.slots[fd as usize].attached
            && let Some(Err(error)) = backend.completions().map(|backend| backend.detach(fd))
        {
            self.queue(fd);
            return Err(Error::system("stop receiving on", Some(fd), error));
        }
        let slot = &mut self.slots[fd as usize];
        let file = mem::replace(slot, File::vacant());
        slot.queued = file.queued;
        self.wanted -= usize::from(file.wanted.intersects(Mask::BOTH));
        self.len -= 1;
        Ok(file)
    }

    /// Makes `handler` serve `directions`, and drops a handler that is left with nothing to serve.
    pub(super) fn set_handler(
        &mut self,
        fd: RawFd,
        directions: Mask,
        handler: Box<dyn Handler<S, B>>,
    ) {
        let file = &mut self.slots[fd as usize];
        file.serves = file.serves.map(|serves| serves - directions);
        // Dropped last, when the slot is in order again, because a closure's drop can panic.
        let _replaced = [0, 1].map(|i| file.handlers[i].take_if(|_| file.serves[i].is_empty()));
        let index = usize::from(!file.serves[0].is_empty());
        debug_assert!(file.serves[index].is_empty(), "both slots still serve a direction");
        file.serves[index] = directions;
        file.handlers[index] = Some(handler);
        file.suspended -= directions;
        self.queue(fd);
    }

    /// Returns a handler that has run to its slot, unless it was removed or replaced meanwhile.
    #[inline(always)]
    pub(super) fn put_back(
        &mut self,
        fd: RawFd,
        serial: Serial,
        index: usize,
        handler: Box<dyn Handler<S, B>>,
    ) {
        if let Some(file) = self.slots.get_mut(fd as usize)
            && file.serial == serial
            && file.handlers[index].is_none()
            && !file.serves[index].is_empty()
        {
            file.handlers[index] = Some(handler);
            // If a nested turn stopped watching for this handler, the watch starts again.
            if !file.suspended.is_empty() {
                file.suspended -= file.serves[index];
                self.queue(fd);
            }
        }
    }

    /// Starting to watch reaches the backend at once, so that the caller gets the error. Any other
    /// change waits for [`flush`](Self::flush), by when it has often been undone.
    #[inline]
    pub(super) fn set_wanted(&mut self, backend: &mut B, fd: RawFd, wanted: Mask) -> Result<()> {
        let file = &self.slots[fd as usize];
        let due = (wanted & Mask::BOTH) - file.suspended;
        if file.watched.is_empty() {
            self.tell_backend(backend, fd, due)?;
        }
        let before = mem::replace(&mut self.slots[fd as usize].wanted, wanted);
        self.wanted += usize::from(wanted.intersects(Mask::BOTH));
        self.wanted -= usize::from(before.intersects(Mask::BOTH));
        self.queue(fd);
        Ok(())
    }

    #[inline]
    pub(super) fn queue(&mut self, fd: RawFd) {
        let file = &mut self.slots[fd as usize];
        if !file.queued && file.due() != file.watched {
            file.queued = true;
            self.changed.push(fd);
        }
    }

    /// Passes on the net change of each descriptor. One that is refused stays queued.
    pub(crate) fn flush(&mut self, backend: &mut B) -> Result<()> {
        for done in 0..self.changed.len() {
            let fd = self.changed[done];
            if let Err(error) = self.tell_backend(backend, fd, self.slots[fd as usize].due()) {
                self.changed.drain(..done);
                return Err(error);
            }
            self.slots[fd as usize].queued = false;
        }
        self.changed.clear();
        Ok(())
    }

    fn tell_backend(&mut self, backend: &mut B, fd: RawFd, new: Mask) -> Result<()> {
        let file = &mut self.slots[fd as usize];
        let old = file.watched;
        if new == old {
            return Ok(());
        }
        if file.always_ready {
            if new.is_empty() {
                file.always_ready = false;
                self.always_ready.retain(|&other| other != fd);
            }
        } else if new.is_empty() {
            let deleted = backend.del_event(fd, old);
            deleted.map_err(|e| Error::system("stop watching", Some(fd), e))?;
        } else {
            // SAFETY: the slot owns the object and lends only `&T`, or `add_raw`'s caller vouches
            // for the descriptor. It leaves the slot after `del_event` or the backend's drop.
            let added = unsafe { backend.add_event(fd, old, new) };
            if added.map_err(|e| Error::system("watch", Some(fd), e))? == Watch::AlwaysReady {
                file.always_ready = true;
                self.always_ready.push(fd);
            }
        }
        file.watched = new;
        self.watched += usize::from(old.is_empty());
        self.watched -= usize::from(new.is_empty());
        Ok(())
    }

    /// Stops watching for a handler that is running, as a nested turn could only spin on it.
    /// Handlers further out were suspended by the turns that they started.
    #[inline]
    pub(crate) fn suspend_running(&mut self) {
        let fd = mem::replace(&mut self.last_called, -1);
        if let Some(file) = self.slots.get_mut(fd as usize) {
            for (handler, serves) in file.handlers.iter().zip(file.serves) {
                if handler.is_none() {
                    file.suspended |= serves;
                }
            }
            self.queue(fd);
        }
    }

    /// Fetches a batch's slots and closures into the cache side by side. Between handlers each
    /// would be a miss of its own, which adds up to 2% to the time of a read and a write on 1,000
    /// sockets, and 2% to 4% on 9,000.
    #[inline]
    pub(crate) fn warm(&self, fired: &Fired) {
        for (fd, _) in fired.iter() {
            if let Some(file) = self.slots.get(fd as usize) {
                prefetch(
                    file.handlers[0].as_deref().map_or(ptr::null(), |h| ptr::from_ref(h).cast()),
                );
            }
        }
    }

    pub(crate) fn any_wanted(&self) -> bool {
        self.wanted > 0
    }

    pub(crate) fn any_watched(&self) -> bool {
        self.watched > 0
    }

    pub(crate) fn any_always_ready(&self) -> bool {
        !self.always_ready.is_empty()
    }

    pub(crate) fn report_always_ready(&self, fired: &mut Fired) {
        for &fd in &self.always_ready {
            fired.push(fd, Mask::BOTH);
        }
    }

    /// Everything that the backend is watching.
    pub(crate) fn polled(&self) -> Vec<(RawFd, Mask)> {
        (0..)
            .zip(&self.slots)
            .filter(|(_, file)| !file.watched.is_empty() && !file.always_ready)
            .map(|(fd, file)| (fd, file.watched))
            .collect()
    }

    /// The objects of one type.
    pub(crate) fn objects<T: 'static>(&self) -> impl Iterator<Item = &T> {
        self.slots.iter().filter_map(|file| file.object.as_deref()?.downcast_ref())
    }

    pub(crate) fn highest(&self) -> Option<RawFd> {
        let index = self.slots.iter().rposition(|file| file.serial != VACANT)?;
        Some(index as RawFd)
    }

    /// Frees the slots from `len` on, which are vacant.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.changed.retain(|&fd| (fd as usize) < len);
        self.slots.truncate(len);
        self.slots.shrink_to(len);
    }
}

#[inline(always)]
fn prefetch(address: *const i8) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, and never faults whatever the address.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T0 }>(address);
    }
    // Elsewhere this still loads the slot.
    #[cfg(not(target_arch = "x86_64"))]
    std::hint::black_box(address);
}
