//! The sockets, the reads and writes, and the checks that every Rust contender shares.
//!
//! `c/ring.h` is the same for C.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};

use crate::{allocations, usage, worker};

/// How many times a token is written and read in the timed part of a slice.
const HOPS: usize = 6000;

/// More than all the tokens. One read thus takes all that a socket holds.
const BUFFER: usize = 128;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Workload {
    Chain,
    Toggle,
    Flip,
}

impl Workload {
    pub(super) const ALL: [Self; 3] = [Self::Chain, Self::Toggle, Self::Flip];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Chain => "chain",
            Self::Toggle => "toggle",
            Self::Flip => "flip",
        }
    }

    pub(super) fn about(self) -> &'static str {
        match self {
            Self::Chain => "read, then write to the next pair",
            Self::Toggle => "read, add writable, wait, write, delete writable",
            Self::Flip => "read, swap to writable, wait, write, swap back",
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) workload: Workload,
    pub(super) pairs: usize,
    pub(super) tokens: usize,
    /// More pairs, which are watched and never get a token.
    pub(super) idle: usize,
}

impl Shape {
    pub(super) fn to_args(self) -> Vec<String> {
        let numbers = [self.pairs, self.tokens, self.idle, HOPS].map(|number| number.to_string());
        [self.workload.name().into()].into_iter().chain(numbers).collect()
    }

    pub(super) fn from_args(args: &[String]) -> Result<Self> {
        let [name, pairs, tokens, idle, _hops] = args else { bail!("{args:?} is not a shape") };
        let workload = Workload::ALL.into_iter().find(|workload| workload.name() == name);
        let workload = workload.with_context(|| format!("no workload is called {name}"))?;
        Ok(Self { workload, pairs: pairs.parse()?, tokens: tokens.parse()?, idle: idle.parse()? })
    }

    /// The hops of a whole slice, its warming lap included.
    pub(super) fn hops_per_slice(self) -> usize {
        self.pairs + HOPS
    }
}

/// One watched socket.
pub(super) struct Node {
    pub(super) fd: BorrowedFd<'static>,
    /// What is written here arrives at the next node.
    onward: RawFd,
    /// Tokens that were read and are not yet passed on.
    held: Cell<usize>,
}

impl Node {
    pub(super) fn holds_tokens(&self) -> bool {
        self.held.get() > 0
    }
}

pub(super) struct Ring {
    pub(super) shape: Shape,
    pub(super) nodes: Vec<Node>,
    /// Writes that are left in this pass. Once there are none, tokens leave the ring.
    budget: Cell<usize>,
    in_play: Cell<usize>,
    reads: Cell<usize>,
    resident_before: f64,
}

impl Ring {
    /// The ring and its sockets last as long as the worker.
    pub(super) fn new(shape: Shape) -> Result<&'static Self> {
        ensure!((1..BUFFER.min(shape.pairs)).contains(&shape.tokens), "a wrong number of tokens");
        let count = shape.pairs + shape.idle;
        let mut nodes = Vec::with_capacity(count);
        for _ in 0..count {
            let (near, far) = UnixStream::pair()?;
            near.set_nonblocking(true)?;
            far.set_nonblocking(true)?;
            // Moved out of the way, so that the watched numbers are dense, as a server's are.
            // SAFETY: the call takes a number and touches no memory.
            let onward = unsafe { libc::fcntl(far.as_raw_fd(), libc::F_DUPFD, count as i32 + 32) };
            ensure!(onward >= 0, io::Error::last_os_error());
            // SAFETY: it is open, and is never closed.
            let fd = unsafe { BorrowedFd::borrow_raw(near.into_raw_fd()) };
            nodes.push(Node { fd, onward, held: Cell::new(0) });
        }
        // Each node trades the far end of its own pair for that of the next.
        let first = nodes[0].onward;
        (1..shape.pairs).for_each(|index| nodes[index - 1].onward = nodes[index].onward);
        nodes[shape.pairs - 1].onward = first;
        let (budget, in_play, reads) = Default::default();
        let resident_before = usage::own_resident()?;
        Ok(Box::leak(Box::new(Self { shape, nodes, budget, in_play, reads, resident_before })))
    }

    /// Reads what has come to `node`, which must be something.
    #[inline]
    pub(super) fn take(&self, node: &Node) {
        let mut buffer = std::mem::MaybeUninit::<[u8; BUFFER]>::uninit();
        // SAFETY: the length is the buffer's.
        let got = unsafe { libc::read(node.fd.as_raw_fd(), buffer.as_mut_ptr().cast(), BUFFER) };
        assert!(got > 0, "a read found no token");
        node.held.set(node.held.get() + got as usize);
        self.reads.set(self.reads.get() + 1);
    }

    /// Reads from `node` until a read would block. That is the second, as the first takes all.
    #[inline]
    pub(super) fn drain(&self, node: &Node) {
        self.take(node);
        let mut byte = 0_u8;
        // SAFETY: the buffer has one byte.
        let got = unsafe { libc::read(node.fd.as_raw_fd(), (&raw mut byte).cast(), 1) };
        let would_block = got < 0 && io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock;
        assert!(would_block, "a short read left a token behind");
    }

    /// Passes on what `node` holds.
    #[inline]
    pub(super) fn give(&self, node: &Node) {
        for _ in 0..node.held.take() {
            if self.budget.get() == 0 {
                self.in_play.set(self.in_play.get() - 1);
            } else {
                self.write(node);
            }
        }
    }

    #[inline]
    fn write(&self, node: &Node) {
        self.budget.set(self.budget.get() - 1);
        // SAFETY: the string has one byte.
        let put = unsafe { libc::write(node.onward, b"t".as_ptr().cast(), 1) };
        assert!(put == 1, "a token could not be written");
    }

    /// Whether the pass under way still has tokens in the ring.
    #[inline]
    pub(super) fn is_busy(&self) -> bool {
        self.in_play.get() > 0
    }

    /// The nodes that write the tokens at the start of a pass, evenly spaced.
    fn starts(&self) -> impl Iterator<Item = usize> {
        let Shape { pairs, tokens, .. } = self.shape;
        (0..tokens).map(move |token| token * pairs / tokens)
    }

    fn pass(&self, hops: usize, drive: &mut impl FnMut() -> Result<()>) -> Result<()> {
        self.budget.set(hops);
        self.in_play.set(self.shape.tokens);
        self.starts().for_each(|index| self.write(&self.nodes[index]));
        drive()?;
        ensure!(self.budget.get() == 0 && !self.is_busy(), "the loop stopped early");
        // Tokens that catch up with each other share a read, which would be less work.
        let reads = self.reads.take();
        ensure!((hops - hops / 100..=hops).contains(&reads), "{reads} reads for {hops} writes");
        Ok(())
    }

    /// Serves the runner. `drive` turns the loop for as long as the ring [is busy](Self::is_busy).
    pub(super) fn serve(&self, mut drive: impl FnMut() -> Result<()>) -> Result<()> {
        let mut each = None;
        worker::serve(|| {
            // The other workers have had the caches since the last slice.
            self.pass(self.shape.pairs, &mut drive)?;
            let (allocated, began) = (allocations::count(), Instant::now());
            self.pass(HOPS, &mut drive)?;
            let time = began.elapsed().as_nanos() as f64 / HOPS as f64;
            let allocations = (allocations::count() - allocated) as f64 / HOPS as f64;
            if each.is_none() {
                each =
                    Some((usage::own_resident()? - self.resident_before) / self.nodes.len() as f64);
            }
            Ok([time, allocations].into_iter().chain(each).collect())
        })
    }

    /// The same reads and writes in the same order, by one who knows where the tokens are.
    pub(super) fn serve_floor(&self) -> Result<()> {
        let mut places = Vec::new();
        self.serve(|| {
            places.clear();
            places.extend(self.starts());
            while self.is_busy() {
                for place in places.iter_mut().take(self.in_play.get()) {
                    *place = if *place + 1 == self.shape.pairs { 0 } else { *place + 1 };
                    self.take(&self.nodes[*place]);
                    self.give(&self.nodes[*place]);
                }
            }
            Ok(())
        })
    }
}
