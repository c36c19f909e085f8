//! The table of the loop's descriptors, which keeps the backend's interest in sync with the user's.

use std::any::Any;
use std::os::fd::RawFd;
use std::{hint, mem};

use super::handler::Handler;
use crate::backend::{Fired, Watch};
use crate::error::Cause;
use crate::serial::Serial;
use crate::{ApiState, Error, Io, Mask, Result};

/// The serial of an empty slot. No key has this serial, and it is past every poll's serial cutoff,
/// so dispatch skips empty slots without a separate check.
const VACANT: Serial = Serial::MAX;

/// One descriptor (`aeFileEvent`), in one cache line.
#[repr(align(64))]
pub(crate) struct File<S, B> {
    pub(super) serial: Serial,
    /// The interest that the user asked for, including the barrier flag.
    pub(super) wanted: Mask,
    /// The interest that was last passed to the backend.
    pub(super) watched: Mask,
    /// Directions withheld from nested turns, because their handler is running.
    pub(super) suspended: Mask,
    /// Whether the descriptor is in `Files::changed`.
    queued: bool,
    always_ready: bool,
    /// Whether the backend does the descriptor's reads and writes (completion I/O).
    pub(super) attached: bool,
    /// The directions that each entry of `handlers` serves: none, one, or both.
    pub(super) handler_masks: [Mask; 2],
    /// An entry that is `None` while its mask in `handler_masks` is not empty is running.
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
            handler_masks: [Mask::NONE; 2],
            handlers: [None, None],
            object: None,
        }
    }

    /// The directions that the backend should be watching: those wanted and not suspended.
    fn effective_interest(&self) -> Mask {
        (self.wanted & Mask::BOTH) - self.suspended
    }
}

pub(crate) struct Files<S, B> {
    /// The entries, indexed by descriptor number. The vector grows to fit the highest descriptor.
    pub(super) slots: Vec<File<S, B>>,
    /// Descriptors whose interest may differ from what the backend has.
    changed: Vec<RawFd>,
    /// Watched descriptors that the backend declined as [`Watch::AlwaysReady`].
    always_ready: Vec<RawFd>,
    /// The descriptor whose handler was called last, and so may be running.
    pub(super) last_called: RawFd,
    pub(super) len: usize,
    /// How many descriptors have a direction in `File::wanted`.
    wanted_count: usize,
    /// How many descriptors have a direction in `File::watched`.
    watched_count: usize,
}

impl<S, B: ApiState> Files<S, B> {
    pub(crate) fn new() -> Self {
        Files {
            slots: Vec::new(),
            changed: Vec::new(),
            always_ready: Vec::new(),
            last_called: -1,
            len: 0,
            wanted_count: 0,
            watched_count: 0,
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

    /// Removes the descriptor from the backend first and from the table afterwards, so that the
    /// descriptor cannot be closed while it is watched.
    pub(super) fn remove(&mut self, backend: &mut B, fd: RawFd) -> Result<File<S, B>> {
        self.update_backend(backend, fd, Mask::NONE)?;
        if self.slots[fd as usize].attached
            && let Some(Err(error)) = backend.completions().map(|backend| backend.detach(fd))
        {
            self.queue_if_changed(fd);
            return Err(Error::system("stop receiving on", Some(fd), error));
        }
        let slot = &mut self.slots[fd as usize];
        let file = mem::replace(slot, File::vacant());
        slot.queued = file.queued;
        self.wanted_count -= usize::from(file.wanted.intersects(Mask::BOTH));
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
        file.handler_masks = file.handler_masks.map(|mask| mask - directions);
        // Replaced handlers are dropped last, once the slot is consistent again, because dropping a
        // closure can panic.
        let _replaced =
            [0, 1].map(|i| file.handlers[i].take_if(|_| file.handler_masks[i].is_empty()));
        let index = usize::from(!file.handler_masks[0].is_empty());
        debug_assert!(file.handler_masks[index].is_empty(), "both slots still serve a direction");
        file.handler_masks[index] = directions;
        file.handlers[index] = Some(handler);
        file.suspended -= directions;
        self.queue_if_changed(fd);
    }

    /// Puts a handler back in its slot after a call, unless it was removed or replaced meanwhile.
    #[inline(always)]
    pub(super) fn restore_handler(
        &mut self,
        fd: RawFd,
        serial: Serial,
        index: usize,
        handler: Box<dyn Handler<S, B>>,
    ) {
        if let Some(file) = self.slots.get_mut(fd as usize)
            && file.serial == serial
            && file.handlers[index].is_none()
            && !file.handler_masks[index].is_empty()
        {
            file.handlers[index] = Some(handler);
            // Resume watching the directions that a nested turn suspended while this handler ran.
            if !file.suspended.is_empty() {
                file.suspended -= file.handler_masks[index];
                self.queue_if_changed(fd);
            }
        }
    }

    /// Sets the user's interest. Starting to watch reaches the backend at once, so that the caller
    /// gets any error. Other changes wait for [`flush`](Self::flush), because they are often undone
    /// before then.
    #[inline]
    pub(super) fn set_wanted(&mut self, backend: &mut B, fd: RawFd, wanted: Mask) -> Result<()> {
        let file = &self.slots[fd as usize];
        let effective = (wanted & Mask::BOTH) - file.suspended;
        if file.watched.is_empty() {
            self.update_backend(backend, fd, effective)?;
        }
        let before = mem::replace(&mut self.slots[fd as usize].wanted, wanted);
        self.wanted_count += usize::from(wanted.intersects(Mask::BOTH));
        self.wanted_count -= usize::from(before.intersects(Mask::BOTH));
        self.queue_if_changed(fd);
        Ok(())
    }

    /// Queues `fd` for the next [`flush`](Self::flush) if the backend's interest is out of date.
    #[inline]
    pub(super) fn queue_if_changed(&mut self, fd: RawFd) {
        let file = &mut self.slots[fd as usize];
        if !file.queued && file.effective_interest() != file.watched {
            file.queued = true;
            self.changed.push(fd);
        }
    }

    /// Passes each descriptor's net change of interest to the backend. A change that the backend
    /// refuses stays queued, and so do the changes after it.
    pub(crate) fn flush(&mut self, backend: &mut B) -> Result<()> {
        for done in 0..self.changed.len() {
            let fd = self.changed[done];
            if let Err(error) =
                self.update_backend(backend, fd, self.slots[fd as usize].effective_interest())
            {
                self.changed.drain(..done);
                return Err(error);
            }
            self.slots[fd as usize].queued = false;
        }
        self.changed.clear();
        Ok(())
    }

    fn update_backend(&mut self, backend: &mut B, fd: RawFd, new: Mask) -> Result<()> {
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
            // SAFETY: the descriptor stays open while it is in its slot, because the slot owns the
            // object and lends only `&T`, or because `add_raw`'s caller guarantees it. The
            // descriptor leaves the slot only after `del_event` or the backend's drop.
            let added = unsafe { backend.add_event(fd, old, new) };
            if added.map_err(|e| Error::system("watch", Some(fd), e))? == Watch::AlwaysReady {
                file.always_ready = true;
                self.always_ready.push(fd);
            }
        }
        file.watched = new;
        self.watched_count += usize::from(old.is_empty());
        self.watched_count -= usize::from(new.is_empty());
        Ok(())
    }

    /// Suspends the directions of the innermost running handler. A nested turn cannot call that
    /// handler, and would spin on its readiness. Each outer handler was already suspended by the
    /// nested turn that it started.
    #[inline]
    pub(crate) fn suspend_running(&mut self) {
        let fd = mem::replace(&mut self.last_called, -1);
        if let Some(file) = self.slots.get_mut(fd as usize) {
            for (handler, mask) in file.handlers.iter().zip(file.handler_masks) {
                if handler.is_none() {
                    file.suspended |= mask;
                }
            }
            self.queue_if_changed(fd);
        }
    }

    /// Loads a batch's slots, so that their cache misses overlap and do not come one at a time between
    /// the handlers.
    #[inline]
    pub(crate) fn prefetch_batch(&self, fired: &Fired) {
        for (fd, _) in fired.iter() {
            hint::black_box(self.slots.get(fd as usize).map_or(0, |file| file.serial));
        }
    }

    pub(crate) fn any_wanted(&self) -> bool {
        self.wanted_count > 0
    }

    pub(crate) fn any_watched(&self) -> bool {
        self.watched_count > 0
    }

    pub(crate) fn any_always_ready(&self) -> bool {
        !self.always_ready.is_empty()
    }

    pub(crate) fn report_always_ready(&self, fired: &mut Fired) {
        for &fd in &self.always_ready {
            fired.push(fd, Mask::BOTH);
        }
    }

    /// The descriptors that the backend is watching, with their directions.
    pub(crate) fn backend_interest(&self) -> Vec<(RawFd, Mask)> {
        (0..)
            .zip(&self.slots)
            .filter(|(_, file)| !file.watched.is_empty() && !file.always_ready)
            .map(|(fd, file)| (fd, file.watched))
            .collect()
    }

    pub(crate) fn is_watched<T>(&self, io: Io<T>) -> bool {
        self.get(io).is_ok_and(|file| !file.watched.is_empty())
    }

    pub(crate) fn highest(&self) -> Option<RawFd> {
        let index = self.slots.iter().rposition(|file| file.serial != VACANT)?;
        Some(index as RawFd)
    }

    /// Frees the slots from index `len` on, which must be vacant.
    pub(crate) fn truncate(&mut self, len: usize) {
        self.changed.retain(|&fd| (fd as usize) < len);
        self.slots.truncate(len);
        self.slots.shrink_to(len);
    }
}
