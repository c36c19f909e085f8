//! A bounded pool of free blocks and pipes, so that a busy loop neither allocates nor takes page
//! faults.

use std::cell::{Cell, RefCell};
use std::rc::Rc;

use super::meter::Meter;
use super::queue::Segments;
use super::{Block, Charge, Pipe};

const SMALLEST: usize = 256;
/// Blocks come in powers of two, from `SMALLEST` to 4 MiB. Larger ones are not kept.
const SIZES: usize = 15;
const LARGEST: usize = SMALLEST << (SIZES - 1);
/// The most bytes of free blocks that a loop keeps.
const MAX_BYTES: usize = 32 << 20;
/// The most free blocks of one size, unless they take less than `MAX_SMALL_BYTES`. The allocator can
/// join those of a crowd whose input grows, where the pool would keep each size that it passes through.
const MAX_BLOCKS: usize = 128;
const MAX_SMALL_BYTES: usize = 512 << 10;
/// With a budget, the most bytes that the pool keeps free, and the most that the allocator does.
const MAX_SPARE_WITH_BUDGET: usize = 4 << 20;
/// An idle loop may keep this many bytes of free blocks without trimming them.
const NEGLIGIBLE: usize = 512 << 10;
/// Less than this is left with the allocator when it has been freed.
const BURST: usize = 2 << 20;
const SHELLS_AT_ONCE: usize = 32;
/// The most free lists of segments that a loop keeps, and the most shells.
const MAX_LISTS: usize = 1024;
/// A list of segments with a larger capacity than this is not kept.
const MAX_LIST_LENGTH: usize = 16;
const MAX_PIPES: usize = 4;

/// A stack of free items of one kind. The item that was freed last is reused first, because it is
/// likely to be in the CPU's cache.
struct FreeList<T> {
    items: Vec<T>,
    /// How many items at the bottom of the stack have not been needed since the last trim.
    unused: usize,
}

impl<T> Default for FreeList<T> {
    fn default() -> Self {
        FreeList { items: Vec::new(), unused: 0 }
    }
}

impl<T> FreeList<T> {
    #[inline]
    fn pop(&mut self) -> Option<T> {
        let item = self.items.pop();
        self.unused = self.unused.min(self.items.len());
        item
    }

    fn trim(&mut self) {
        self.items.drain(..self.unused);
        self.unused = self.items.len();
        if self.items.is_empty() {
            self.items = Vec::new();
        }
    }
}

#[derive(Default)]
struct Free {
    blocks: [FreeList<Rc<Block>>; SIZES],
    bytes: usize,
    /// Blocks without memory, which are made many at a time so that they lie together in the heap. One
    /// between each two blocks' memory would keep the allocator from joining that when it is freed.
    shells: FreeList<Rc<Block>>,
    lists: FreeList<Box<Segments>>,
    pipes: FreeList<Pipe>,
}

#[derive(Default)]
pub(crate) struct Pool {
    free: RefCell<Free>,
    meter: Rc<Meter>,
    pub(crate) budget: Cell<Option<usize>>,
    /// Whether a buffer may have been left in a block that is too large for it.
    has_loose_block: Cell<bool>,
}

/// Returns the index of the free list for blocks of `capacity`, which is a power of two.
fn size_class(capacity: usize) -> usize {
    (capacity / SMALLEST).trailing_zeros() as usize
}

impl Pool {
    /// Returns an empty block with room for at least `len` bytes.
    #[inline]
    pub(super) fn take_block(&self, len: usize) -> Rc<Block> {
        self.take_exact_block(if len > LARGEST { len } else { len.next_power_of_two() })
    }

    #[inline]
    pub(super) fn take_exact_block(&self, capacity: usize) -> Rc<Block> {
        let (free, capacity) = (&mut *self.free.borrow_mut(), capacity.max(SMALLEST));
        let list = free.blocks.get_mut(size_class(capacity)).filter(|_| capacity.is_power_of_two());
        match list.and_then(FreeList::pop) {
            Some(block) => {
                free.bytes -= capacity;
                block
            }
            None => self.new_block(capacity, &mut free.shells),
        }
    }

    #[cold]
    fn new_block(&self, capacity: usize, shells: &mut FreeList<Rc<Block>>) -> Rc<Block> {
        if self.budget.get().is_some() && self.meter.freed.get() > MAX_SPARE_WITH_BUDGET {
            self.meter.release();
        }
        if shells.items.is_empty() {
            shells
                .items
                .extend((0..SHELLS_AT_ONCE).map(|_| Rc::new(Block::new(self.new_charge()))));
        }
        let mut block = shells.pop().expect("there are shells now");
        *Rc::get_mut(&mut block).expect("a shell is not shared") =
            Block::new(Charge::new(&self.meter, capacity));
        block
    }

    pub(crate) fn new_charge(&self) -> Charge {
        Charge::new(&self.meter, 0)
    }

    /// How many bytes the loop's connections hold.
    #[inline]
    pub(crate) fn in_use(&self) -> usize {
        self.meter.total.get() - self.free.borrow().bytes
    }

    pub(super) fn note_loose_block(&self) {
        self.has_loose_block.set(true);
    }

    /// Returns whether a buffer may have been left loose since the last call.
    pub(crate) fn take_loose_block(&self) -> bool {
        self.has_loose_block.take()
    }

    /// Takes a block back. Each holder of a shared block calls this, and only the last call keeps
    /// it.
    #[inline]
    pub(super) fn give_block(&self, mut block: Rc<Block>) {
        let (free, capacity) = (&mut *self.free.borrow_mut(), block.capacity());
        let most = if self.budget.get().is_some() { MAX_SPARE_WITH_BUDGET } else { MAX_BYTES };
        let Some(own) = Rc::get_mut(&mut block) else { return };
        if capacity <= LARGEST.min(most.saturating_sub(free.bytes))
            && capacity.is_power_of_two()
            && free.blocks[size_class(capacity)].items.len()
                < MAX_BLOCKS.max(MAX_SMALL_BYTES / capacity)
        {
            (*own.start.get_mut(), own.end) = (0, 0);
            free.blocks[size_class(capacity)].items.push(block);
            free.bytes += capacity;
        } else if free.shells.items.len() < MAX_LISTS {
            *own = Block::new(self.new_charge());
            free.shells.items.push(block);
        }
    }

    pub(crate) fn take_pipe(&self) -> Option<Pipe> {
        self.free.borrow_mut().pipes.pop()
    }

    /// Takes back a pipe, which has to be empty.
    pub(crate) fn give_pipe(&self, pipe: Pipe) {
        let pipes = &mut self.free.borrow_mut().pipes.items;
        if pipes.len() < MAX_PIPES {
            pipes.push(pipe);
        }
    }

    /// Closes the free pipes. A forked child has to, because it shares them with its parent.
    pub(crate) fn close_pipes(&self) {
        self.free.borrow_mut().pipes = FreeList::default();
    }

    pub(super) fn take_list(&self) -> Box<Segments> {
        self.free.borrow_mut().lists.pop().unwrap_or_else(|| Segments::new(self.new_charge()))
    }

    pub(super) fn give_list(&self, list: Box<Segments>) {
        let lists = &mut self.free.borrow_mut().lists.items;
        if lists.len() < MAX_LISTS && list.capacity() <= MAX_LIST_LENGTH {
            lists.push(list);
        }
    }

    /// Whether the pool holds enough to be worth a timer, which adds to the cost of every sleep.
    #[inline]
    pub(crate) fn needs_trimming(&self) -> bool {
        let free = self.free.borrow();
        free.bytes > NEGLIGIBLE
            || !free.pipes.items.is_empty()
            || self.has_loose_block.get()
            || self.has_ended_a_burst()
    }

    /// Whether so much has been freed that the system should get it back. Asking for that takes time in
    /// proportion to the heap, so it has to be a good part of what the connections had.
    #[inline]
    fn has_ended_a_burst(&self) -> bool {
        self.meter.freed.get() > BURST.max(self.meter.total.get() / 4)
    }

    /// Gives back to the allocator whatever has not been needed since the last call.
    pub(crate) fn trim(&self) {
        let free = &mut *self.free.borrow_mut();
        free.lists.trim();
        free.shells.trim();
        free.pipes.trim();
        free.blocks.iter_mut().for_each(FreeList::trim);
        free.bytes =
            (0..SIZES).map(|class| free.blocks[class].items.len() * (SMALLEST << class)).sum();
        if self.has_ended_a_burst() {
            self.meter.release();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_keeps_a_bounded_amount_and_only_what_is_needed() {
        let pool = Pool::default();
        let blocks: Vec<_> = (0..40).map(|_| pool.take_block(1 << 20)).collect();
        blocks.into_iter().for_each(|block| pool.give_block(block));
        pool.trim();
        assert_eq!(pool.free.borrow().bytes, MAX_BYTES);
        pool.give_block(pool.take_block(1 << 20));
        pool.trim();
        assert_eq!(pool.free.borrow().bytes, 1 << 20);
        pool.trim();
        assert_eq!(pool.free.borrow().bytes, 0);
    }
}
