//! What the process holds, to compare before and after an episode.

use std::alloc::{GlobalAlloc, Layout, System};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static HEAP: AtomicUsize = AtomicUsize::new(0);

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: the system's allocator does the work.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        HEAP.fetch_add(layout.size(), Relaxed);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        HEAP.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller's promise is passed on.
        unsafe { System.dealloc(block, layout) }
    }
}

pub(crate) fn heap_bytes() -> usize {
    HEAP.load(Relaxed)
}

/// New descriptors take the lowest free number, so an episode stays far below 1024.
pub(crate) fn descriptors() -> usize {
    // SAFETY: `F_GETFD` only reads, and takes any number.
    (0..1024).filter(|&fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0).count()
}

/// A mapped ring outlives its descriptor, and is not on the heap. Only Linux has rings.
pub(crate) fn mapped_rings() -> usize {
    if !cfg!(target_os = "linux") {
        return 0;
    }
    let maps = std::fs::read_to_string("/proc/self/maps").expect("read the memory map");
    maps.matches("[io_uring]").count()
}
