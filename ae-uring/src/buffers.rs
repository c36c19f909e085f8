//! The provided-buffer ring that all attached sockets receive into.

use std::alloc::{self, Layout};
use std::io;
use std::ptr::NonNull;
use std::sync::atomic::{AtomicU16, Ordering};

use io_uring::IoUring;
use io_uring::types::BufRingEntry;

/// The buffer group id, by which a receive request selects this buffer ring.
pub(crate) const GROUP: u16 = 0;
/// The size of one buffer. It is small so that the buffers stay in the cache; a socket with much
/// input is read with plain calls instead. It is not a power of two, or the starts of all the
/// buffers would compete for the same cache lines.
pub(crate) const SIZE: usize = 1024 + 64;
/// The kernel wants the buffer ring aligned to a page, and no page is larger than this.
const PAGE: usize = 1 << 16;
const NONE: u16 = u16::MAX;

/// A linked list of filled buffers, in the order in which one socket's data arrived.
#[derive(Clone, Copy)]
pub(crate) struct Chain {
    first: u16,
    last: u16,
}

impl Default for Chain {
    fn default() -> Chain {
        Chain { first: NONE, last: NONE }
    }
}

impl Chain {
    pub(crate) fn is_empty(self) -> bool {
        self.first == NONE
    }
}

/// The unread range of a buffer in a chain, and the id of the chain's next buffer.
#[derive(Clone, Copy, Default)]
struct Filled {
    start: u16,
    end: u16,
    next: u16,
}

/// A buffer belongs to the kernel from `recycle` until a completion names it, and otherwise is in
/// exactly one chain. `Buffers` must not be dropped while a receive is pending.
pub(crate) struct Buffers {
    /// One allocation that holds the buffer ring's entries, and then the buffers.
    memory: NonNull<u8>,
    layout: Layout,
    filled: Box<[Filled]>,
    tail: u16,
}

impl Buffers {
    /// Allocates `count` buffers, which must be a power of two, and registers them with `ring`. A
    /// buffer's pages are not touched until data arrives in them.
    pub(crate) fn register(ring: &IoUring, count: u16) -> io::Result<Buffers> {
        let size = usize::from(count) * (size_of::<BufRingEntry>() + SIZE);
        let layout = Layout::from_size_align(size, PAGE).map_err(io::Error::other)?;
        // SAFETY: `count` is not zero, so neither is the size.
        let memory =
            NonNull::new(unsafe { alloc::alloc(layout) }).ok_or(io::ErrorKind::OutOfMemory)?;
        // SAFETY: the allocation starts with `count` entries.
        unsafe { memory.cast::<BufRingEntry>().write_bytes(0, count.into()) };
        let filled = vec![Filled::default(); count.into()].into();
        let mut buffers = Buffers { memory, layout, filled, tail: 0 };
        // SAFETY: the entries stay valid until `buffers` is dropped, when no receive is pending.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                memory.as_ptr() as u64,
                count,
                GROUP,
                0,
            )?
        };
        (0..count).for_each(|id| buffers.recycle(id));
        Ok(buffers)
    }

    /// The locked memory that the ring of `count` buffers takes. The buffers themselves take none.
    pub(crate) fn locked_bytes(count: u16) -> usize {
        usize::from(count) * size_of::<BufRingEntry>()
    }

    fn buffer(&self, id: u16) -> *mut u8 {
        let offset = self.filled.len() * size_of::<BufRingEntry>() + usize::from(id) * SIZE;
        self.memory.as_ptr().wrapping_add(offset)
    }

    /// Gives buffer `id` to the kernel to receive into.
    fn recycle(&mut self, id: u16) {
        let entries = self.memory.cast::<BufRingEntry>().as_ptr();
        let index = usize::from(self.tail) & (self.filled.len() - 1);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: `index` is within the ring. The ring has an entry for every buffer, so the kernel
        // does not use the entry at `index` until the tail passes it. The tail is an aligned `u16`
        // in the first entry.
        unsafe {
            let entry = &mut *entries.add(index);
            entry.set_addr(self.buffer(id) as u64);
            entry.set_len(SIZE as u32);
            entry.set_bid(id);
            AtomicU16::from_ptr(BufRingEntry::tail(entries).cast_mut())
                .store(self.tail, Ordering::Release);
        }
    }

    /// Appends buffer `id` to `chain`, after a completion has reported `len` bytes in that buffer.
    pub(crate) fn append(&mut self, chain: &mut Chain, id: u16, len: usize) {
        if len == 0 {
            return self.recycle(id);
        }
        self.filled[usize::from(id)] = Filled { start: 0, end: len.min(SIZE) as u16, next: NONE };
        match chain.is_empty() {
            true => chain.first = id,
            false => self.filled[usize::from(chain.last)].next = id,
        }
        chain.last = id;
    }

    /// Passes the chain's data to `take`, a buffer at a time. `take` returns how many bytes it
    /// consumed, and is not called again once it leaves some. Emptied buffers go back to the
    /// kernel.
    #[inline]
    pub(crate) fn consume(&mut self, chain: &mut Chain, mut take: impl FnMut(&[u8]) -> usize) {
        while !chain.is_empty() {
            let id = chain.first;
            let Filled { start, end, next } = self.filled[usize::from(id)];
            // SAFETY: the buffer is in a chain, so the kernel has filled it up to `end` and no
            // longer writes to it.
            let data = unsafe { std::slice::from_raw_parts(self.buffer(id), end.into()) };
            let start = start + take(&data[start.into()..]) as u16;
            if start < end {
                self.filled[usize::from(id)].start = start;
                return;
            }
            chain.first = next;
            self.recycle(id);
        }
    }

    /// How many unread bytes the buffers of `chain` hold.
    pub(crate) fn len(&self, chain: Chain) -> usize {
        let filled = |id: u16| (id != NONE).then(|| self.filled[usize::from(id)]);
        let buffers = std::iter::successors(filled(chain.first), |buffer| filled(buffer.next));
        buffers.map(|buffer| usize::from(buffer.end - buffer.start)).sum()
    }
}

impl Drop for Buffers {
    fn drop(&mut self) {
        // SAFETY: `register` allocated `memory` with this layout.
        unsafe { alloc::dealloc(self.memory.as_ptr(), self.layout) };
    }
}
