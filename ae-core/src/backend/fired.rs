//! The list in which a poll reports ready descriptors.

use std::os::fd::RawFd;

use crate::Mask;

/// The ready descriptors of one poll.
#[derive(Debug, Default)]
#[doc(alias = "aeFiredEvent")]
pub struct Fired {
    events: Vec<(RawFd, Mask)>,
    /// For each descriptor, the index in `events` at which `merge` last put it. An index is trusted
    /// only if `events` has the same descriptor there, so this table never needs clearing.
    positions: Vec<u32>,
}

impl Fired {
    /// An empty batch.
    pub fn new() -> Fired {
        Fired::default()
    }

    /// Reports a descriptor that is not in the batch yet.
    #[inline]
    pub fn push(&mut self, fd: RawFd, ready: Mask) {
        self.events.push((fd, ready));
    }

    /// Reports a descriptor, or adds directions to an earlier `merge` of the same descriptor, in
    /// constant time. This is for multiplexers that report reading and writing as separate events.
    ///
    /// # Panics
    ///
    /// If `fd` is negative.
    #[inline]
    pub fn merge(&mut self, fd: RawFd, ready: Mask) {
        let index = usize::try_from(fd).expect("a fired descriptor is not negative");
        if index >= self.positions.len() {
            self.positions.resize(index + 1, 0);
        }
        match self.events.get_mut(self.positions[index] as usize) {
            Some((earlier, mask)) if *earlier == fd => *mask |= ready,
            _ => {
                self.positions[index] = self.events.len() as u32;
                self.events.push((fd, ready));
            }
        }
    }

    /// The descriptors and their directions, in the order reported.
    #[inline]
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (RawFd, Mask)> {
        self.events.iter().copied()
    }

    /// How many descriptors were reported.
    #[inline]
    pub fn len(&self) -> usize {
        self.events.len()
    }

    /// Whether no descriptor was reported.
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.events.is_empty()
    }

    /// Empties the batch and keeps its memory.
    #[inline]
    pub fn clear(&mut self) {
        self.events.clear();
    }
}

/// Calls [`push`](Fired::push) for each item.
impl Extend<(RawFd, Mask)> for Fired {
    #[inline]
    fn extend<I: IntoIterator<Item = (RawFd, Mask)>>(&mut self, events: I) {
        self.events.extend(events);
    }
}
