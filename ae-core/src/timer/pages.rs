//! Growth for a table that is large and is read at random.

/// Doubles a table's capacity. On Linux a large one asks for huge pages, without which nearly every
/// access misses the TLB. `PR_SET_THP_DISABLE` and the system's setting both overrule that.
pub(super) fn double<T>(table: &mut Vec<T>) {
    // The advice counts only for memory that has not been touched, so it comes before the copy.
    let mut larger = Vec::with_capacity((table.capacity() * 2).max(4));
    #[cfg(target_os = "linux")]
    advise_huge(larger.spare_capacity_mut());
    larger.append(table);
    *table = larger;
}

#[cfg(target_os = "linux")]
fn advise_huge<T>(memory: &mut [T]) {
    const HUGE_PAGE: usize = 2 << 20;
    let start = memory.as_mut_ptr().cast::<u8>();
    let skipped = start.addr().next_multiple_of(HUGE_PAGE) - start.addr();
    let whole = size_of_val(memory).saturating_sub(skipped) / HUGE_PAGE * HUGE_PAGE;
    if whole > 0 {
        // SAFETY: the range lies within `memory`, and this advice changes no contents. A refusal
        // only costs speed.
        unsafe { libc::madvise(start.add(skipped).cast(), whole, libc::MADV_HUGEPAGE) };
    }
}
