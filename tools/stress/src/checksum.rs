//! The checksum that the echo server appends to each reply.

/// FNV-1a, which does not depend on how the input is split.
#[derive(Clone, Copy)]
pub(crate) struct Checksum(u64);

impl Checksum {
    pub(crate) const EMPTY: Checksum = Checksum(0xcbf2_9ce4_8422_2325);

    pub(crate) fn add(&mut self, data: &[u8]) {
        for &byte in data {
            self.0 = (self.0 ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
        }
    }

    pub(crate) fn bytes(self) -> [u8; 8] {
        self.0.to_le_bytes()
    }
}
