//! A global allocator that counts allocations and bytes in use.

use std::alloc::{GlobalAlloc, Layout, System};
use std::hint::black_box;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

static CALLS: AtomicUsize = AtomicUsize::new(0);
static BYTES: AtomicUsize = AtomicUsize::new(0);

/// The system's allocator, with counters.
///
/// The checks on memory are skipped unless this is the `#[global_allocator]`.
/// `conformance!(Backend)` installs it. The counts are for the whole process, all threads together.
///
/// ```
/// use ae_testkit::CountingAllocator;
///
/// #[global_allocator]
/// static ALLOCATOR: CountingAllocator = CountingAllocator::new();
///
/// let before = CountingAllocator::bytes_in_use();
/// let block = std::hint::black_box(vec![1_u8; 100]);
/// assert_eq!(CountingAllocator::bytes_in_use() - before, block.capacity());
/// ```
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct CountingAllocator;

impl CountingAllocator {
    /// Creates the allocator. This is `const`, so that it can initialize a `static`.
    pub const fn new() -> CountingAllocator {
        CountingAllocator
    }

    /// How many times a block has been allocated or resized.
    pub fn allocations() -> usize {
        CALLS.load(Relaxed)
    }

    /// How many bytes have been allocated and not yet freed.
    pub fn bytes_in_use() -> usize {
        BYTES.load(Relaxed)
    }
}

// SAFETY: `System` does all the allocating. The trait's provided methods call `alloc` and
// `dealloc`.
unsafe impl GlobalAlloc for CountingAllocator {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        // SAFETY: the caller upholds the contract of `alloc`, whose arguments are unchanged.
        let block = unsafe { System.alloc(layout) };
        if !block.is_null() {
            CALLS.fetch_add(1, Relaxed);
            BYTES.fetch_add(layout.size(), Relaxed);
        }
        block
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        BYTES.fetch_sub(layout.size(), Relaxed);
        // SAFETY: the caller upholds the contract of `dealloc`, whose arguments are unchanged.
        unsafe { System.dealloc(block, layout) }
    }
}

/// Skips the check unless allocations are counted.
pub(crate) fn skip_unless_counting() {
    let before = CountingAllocator::allocations();
    drop(black_box(Box::new(0_u8)));
    if CountingAllocator::allocations() == before {
        crate::isolate::skip("ae_testkit::CountingAllocator is not the global allocator");
    }
}
