//! Counting what the heap is asked for.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

// A check has its process to itself, so totals for the process are totals for the check.
static CALLS: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicUsize = AtomicUsize::new(0);

/// The system's allocator, with counters. The checks on memory are skipped unless this is the
/// `#[global_allocator]`, which `conformance!(Backend)` sees to.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct CountingAllocator;

impl CountingAllocator {
    /// The allocator, for a `static`.
    pub const fn new() -> CountingAllocator {
        CountingAllocator
    }
}

// SAFETY: `System` does all the work. The provided methods go through these two.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        CALLS.fetch_add(1, Relaxed);
        BYTES.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.dealloc(block, layout) }
    }
}

/// How many allocations there have been.
pub(crate) fn calls() -> usize {
    CALLS.load(Relaxed)
}

/// How many bytes are allocated now.
pub(crate) fn bytes() -> usize {
    BYTES.load(Relaxed)
}

/// Skips the check unless allocations are counted.
pub(crate) fn require() {
    let before = calls();
    drop(black_box(Box::new(0_u8)));
    if calls() == before {
        crate::isolate::skip("ae_testkit::CountingAllocator is not the global allocator");
    }
}
