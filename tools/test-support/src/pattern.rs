//! Data for tests to send.

/// A prime, so that no buffer's size is a multiple of it.
const PERIOD: usize = 65_521;

/// Returns `len` bytes in which a lost, repeated or misplaced stretch shows.
pub fn pattern(len: usize) -> Vec<u8> {
    let period = (0..len.min(PERIOD) as u32).map(|n| (n.wrapping_mul(0x9e37_79b9) >> 24) as u8);
    let mut bytes = Vec::from_iter(period).repeat(len / PERIOD + 1);
    bytes.truncate(len);
    bytes
}
