//! What the process holds, to compare before and after an episode.

use ae_testkit::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::new();

pub(crate) fn heap_bytes() -> usize {
    CountingAllocator::bytes_in_use()
}

/// New descriptors take the lowest free number, so an episode stays far below 1024.
pub(crate) fn descriptors() -> usize {
    // SAFETY: `F_GETFD` only reads, and takes any number. nix takes only an open descriptor.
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
