//! Counting the memory of a loop's connections, and returning freed memory to the system.

use std::cell::Cell;
use std::rc::Rc;

#[derive(Default)]
pub(super) struct Meter {
    /// The sum of all charges.
    pub(super) total: Cell<usize>,
    /// How many bytes have been freed since the allocator was last asked to release memory.
    pub(super) freed: Cell<usize>,
}

/// A number of bytes that count for as long as the charge exists, however it comes to be dropped.
pub(crate) struct Charge {
    meter: Rc<Meter>,
    bytes: usize,
}

impl Charge {
    pub(super) fn new(meter: &Rc<Meter>, bytes: usize) -> Charge {
        meter.total.update(|total| total + bytes);
        Charge { meter: Rc::clone(meter), bytes }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    #[inline]
    pub(crate) fn set(&mut self, bytes: usize) {
        self.meter.total.update(|total| total - self.bytes + bytes);
        self.bytes = bytes;
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.meter.freed.update(|freed| freed.saturating_add(self.bytes));
        self.set(0);
    }
}

impl Meter {
    /// Has the allocator give its free pages to the system. glibc's otherwise keeps all that lie below
    /// a live allocation, where other allocators return them by themselves.
    pub(super) fn release(&self) {
        self.freed.set(0);
        // SAFETY: the call takes no pointer, and may be made at any time. nix has no `malloc_trim`.
        #[cfg(all(target_os = "linux", target_env = "gnu"))]
        unsafe {
            libc::malloc_trim(0)
        };
    }
}
