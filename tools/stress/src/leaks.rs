//! Measures the process's heap, descriptors and rings, to compare before and after an episode.

use ae_testkit::CountingAllocator;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::new();

pub(crate) fn heap_bytes() -> usize {
    CountingAllocator::bytes_in_use()
}

/// Counts the open descriptors below 1024. New descriptors take the lowest free number, so an
/// episode stays far below that.
pub(crate) fn descriptors() -> usize {
    // SAFETY: `F_GETFD` changes nothing and accepts any number. The `fcntl` of nix would require an
    // open descriptor.
    (0..1024).filter(|&fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0).count()
}

/// Counts the memory mappings of io_uring rings, which only Linux has. A mapping outlives the
/// ring's descriptor and is not on the heap, so the other counts would miss a leaked one.
pub(crate) fn mapped_rings() -> usize {
    if !cfg!(target_os = "linux") {
        return 0;
    }
    let maps = std::fs::read_to_string("/proc/self/maps").expect("read the memory map");
    maps.matches("[io_uring]").count()
}
