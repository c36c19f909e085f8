//! The load on a bare io_uring: one system call sends a round's messages and waits for replies.

use std::io;
use std::net::TcpStream;
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::Instant;

use anyhow::{Context, Result};
use io_uring::types::{BufRingEntry, Fixed};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::clients::{Clients, SIZE};

/// How many receive buffers there are. It is enough for a reply on every connection, twice over.
const BUFFERS: u16 = 2048;
/// The user data of a send. That of a receive is its connection's index.
const SEND: u64 = u64::MAX;

#[repr(C, align(65536))]
struct Shared {
    /// The kernel wants these at the start of a page, of whatever size.
    entries: [BufRingEntry; BUFFERS as usize],
    buffers: [[u8; SIZE]; BUFFERS as usize],
}

pub(super) struct Ring {
    ring: IoUring,
    /// Never freed, since the kernel may write to it until the process has gone.
    shared: *mut Shared,
    tail: u16,
    /// A copy of each connection's message, which is never freed either.
    outgoing: &'static mut [[u8; SIZE]],
    completions: Vec<cqueue::Entry>,
}

impl Ring {
    /// It fails before Linux 6.1, and where io_uring is forbidden.
    pub(super) fn new(streams: &[TcpStream]) -> io::Result<Self> {
        let mut builder = IoUring::builder();
        let ring = builder.setup_single_issuer().setup_defer_taskrun().build(BUFFERS.into())?;
        let fds: Vec<_> = streams.iter().map(AsRawFd::as_raw_fd).collect();
        ring.submitter().register_files(&fds)?;
        // SAFETY: it holds only integers.
        let shared = Box::into_raw(Box::new(unsafe { std::mem::zeroed::<Shared>() }));
        // SAFETY: that many entries are there, and stay for ever.
        unsafe { ring.submitter().register_buf_ring_with_flags(shared as u64, BUFFERS, 0, 0) }?;
        let outgoing = vec![[0; SIZE]; streams.len()].leak();
        let mut this = Self { ring, shared, tail: 0, outgoing, completions: Vec::new() };
        (0..BUFFERS).for_each(|id| this.lend(id));
        (0..streams.len()).try_for_each(|index| this.receive(index))?;
        Ok(this)
    }

    /// Gives a buffer to the kernel.
    fn lend(&mut self, id: u16) {
        // SAFETY: the kernel does not read the entry at the tail until the tail has moved on, and
        // it reads the tail, which is aligned, atomically.
        unsafe {
            let entry = &mut (*self.shared).entries[usize::from(self.tail % BUFFERS)];
            entry.set_addr(&raw mut (*self.shared).buffers[usize::from(id)] as u64);
            entry.set_len(SIZE as u32);
            entry.set_bid(id);
            self.tail = self.tail.wrapping_add(1);
            let tail = BufRingEntry::tail(self.shared.cast()).cast_mut();
            AtomicU16::from_ptr(tail).store(self.tail, Ordering::Release);
        }
    }

    fn push(&mut self, entry: &squeue::Entry) -> io::Result<()> {
        // SAFETY: requests point only to memory that is never freed.
        while unsafe { self.ring.submission().push(entry) }.is_err() {
            self.ring.submit()?;
        }
        Ok(())
    }

    fn receive(&mut self, index: usize) -> io::Result<()> {
        self.push(&opcode::RecvMulti::new(Fixed(index as u32), 0).build().user_data(index as u64))
    }

    fn ask(&mut self, clients: &mut Clients, index: usize, now: Instant) -> io::Result<()> {
        let Some(message) = clients.next(index, now) else { return Ok(()) };
        self.outgoing[index] = *message;
        let bytes = self.outgoing[index].as_ptr();
        let send = opcode::Send::new(Fixed(index as u32), bytes, SIZE as u32);
        let send = send.flags(libc::MSG_WAITALL | libc::MSG_NOSIGNAL).build();
        self.push(&send.flags(squeue::Flags::SKIP_SUCCESS).user_data(SEND))
    }

    /// Runs the pass that `clients` has begun.
    pub(super) fn pass(&mut self, clients: &mut Clients) -> Result<()> {
        let now = Instant::now();
        (0..self.outgoing.len()).try_for_each(|index| self.ask(clients, index, now))?;
        let mut completions = std::mem::take(&mut self.completions);
        while clients.is_waiting() {
            match self.ring.submit_and_wait(1) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                other => other?,
            };
            let now = Instant::now();
            completions.extend(self.ring.completion());
            for done in completions.drain(..) {
                let index = done.user_data() as usize;
                match usize::try_from(done.result()) {
                    Ok(len) => {
                        let id = cqueue::buffer_select(done.flags());
                        let id = id.context("the server closed a connection")?;
                        // SAFETY: the buffer is ours from its completion until it is lent again.
                        let buffer = unsafe { &(*self.shared).buffers[usize::from(id)] };
                        clients.hear(index, &buffer[..len], now)?;
                        self.lend(id);
                        self.ask(clients, index, now)?;
                    }
                    Err(_) if done.result() == -libc::ENOBUFS && done.user_data() != SEND => {}
                    Err(_) => return Err(io::Error::from_raw_os_error(-done.result()).into()),
                }
                if !cqueue::more(done.flags()) {
                    self.receive(index)?;
                }
            }
        }
        self.completions = completions;
        Ok(())
    }
}
