//! The bytes that messages carry. They are made once, so checking a reply is one comparison.

use std::sync::LazyLock;

/// The size of the largest payload.
const LARGEST: usize = 1 << 20;
/// How many different payloads there are of each size.
const VARIANTS: usize = 4096;

/// No word occurs twice in it, so bytes that are lost, repeated or out of order are caught.
static PATTERN: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let words = 1..=(LARGEST / 8 + VARIANTS) as u64;
    words.flat_map(|word| word.wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes()).collect()
});

/// Serial numbers that are near each other give different bytes, so a stale or misdirected reply is
/// caught too.
pub(crate) fn payload(serial: usize, size: usize) -> &'static [u8] {
    &PATTERN[8 * (serial % VARIANTS)..][..size]
}
