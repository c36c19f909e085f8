//! The two queues, and the one system call.

use std::cell::OnceCell;
use std::io;
use std::marker::PhantomData;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;

use ae_core::backend::Process;
use ae_core::backend::above_stdio;
use io_uring::types::{SubmitArgs, Timespec};
use io_uring::{EnterFlags, IoUring, squeue};
use nix::errno::Errno;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::unistd;

use crate::Builder;

const REGISTER_RING_FDS: u32 = 20;
const UNREGISTER_RING_FDS: u32 = 21;

/// `struct io_uring_rsrc_update`
#[repr(C)]
struct RingUpdate {
    index: u32,
    reserved: u32,
    fd: u64,
}

pub(crate) struct Ring {
    pub(crate) queues: IoUring,
    /// The ring's index in this thread's table of rings, which saves a descriptor lookup per call.
    ///
    /// The io-uring crate keeps such an index in a `Submitter`, which borrows the ring and so cannot
    /// be stored beside it. That is why this file makes the system calls itself. Through the crate,
    /// without the index, a loop with one event per turn takes 2.5% longer. The calls go through
    /// libc, because nix has no io_uring.
    registered: Option<u32>,
    flags: EnterFlags,
    creator: Process,
    /// An eventfd that the kernel signals. Deferred work does not wake a watcher of the ring itself.
    bell: OnceCell<OwnedFd>,
    /// That index means another ring on another thread.
    one_thread: PhantomData<*const ()>,
}

impl Ring {
    pub(crate) fn new(settings: &Builder) -> io::Result<Ring> {
        let queues = settings.probe()?;
        let mut flags = EnterFlags::GETEVENTS | EnterFlags::EXT_ARG;
        if !settings.plain && queues.params().is_feature_no_iowait() {
            flags |= EnterFlags::NO_IOWAIT;
        }
        let (creator, bell) = (Process::current()?, OnceCell::new());
        let mut ring =
            Ring { queues, registered: None, flags, creator, bell, one_thread: PhantomData };
        // Only the thread that registers a ring can unregister it. Old kernels refuse, and so does
        // a thread with 16 rings: the descriptor serves as well.
        if !settings.plain && !settings.movable {
            ring.registered = ring.update_table(REGISTER_RING_FDS, u32::MAX, ring.fd()).ok();
        }
        Ok(ring)
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.queues.as_raw_fd()
    }

    /// A descriptor that becomes readable when there are completions to take.
    pub(crate) fn bell(&self) -> io::Result<BorrowedFd<'_>> {
        if let Some(bell) = self.bell.get() {
            return Ok(bell.as_fd());
        }
        // It starts out ringing, because work may be waiting already.
        let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
        let bell = above_stdio(EventFd::from_value_and_flags(1, flags)?.into())?;
        self.queues.submitter().register_eventfd(bell.as_raw_fd())?;
        Ok(self.bell.get_or_init(|| bell).as_fd())
    }

    /// Silences the bell, unless something has come since the completions were taken.
    pub(crate) fn hush(&mut self) {
        let Some(bell) = self.bell.get() else { return };
        _ = unistd::read(bell, &mut [0; size_of::<u64>()]);
        // The kernel rings only for the first piece of work, so look after silencing and not before.
        if has_backlog(&mut self.queues) || !self.queues.completion().is_empty() {
            _ = unistd::write(bell, &1_u64.to_ne_bytes());
        }
    }

    fn update_table(&self, opcode: u32, index: u32, fd: RawFd) -> io::Result<u32> {
        debug_assert!(
            self.creator.is_current_with_pid(),
            "a forked child has a table of rings of its own"
        );
        let mut update = RingUpdate { index, reserved: 0, fd: fd as u64 };
        // SAFETY: both opcodes take an array of `RingUpdate`, here of one, for the call's length.
        Errno::result(unsafe {
            libc::syscall(libc::SYS_io_uring_register, self.fd(), opcode, &raw mut update, 1)
        })?;
        Ok(update.index)
    }

    /// Queues a request, unless the queue is full.
    ///
    /// # Safety
    ///
    /// Memory that the request points to must stay valid until it completes.
    #[inline]
    pub(crate) unsafe fn try_push(&mut self, request: &squeue::Entry) -> bool {
        // SAFETY: the caller's promise is passed on.
        unsafe { self.queues.submission().push(request).is_ok() }
    }

    /// Whether the kernel has completions that it has not put in the queue yet.
    pub(crate) fn has_backlog(&mut self) -> bool {
        has_backlog(&mut self.queues)
    }

    pub(crate) fn has_unsubmitted(&mut self) -> bool {
        !self.queues.submission().is_empty()
    }

    pub(crate) fn completion_capacity(&self) -> u32 {
        self.queues.params().cq_entries()
    }

    /// Submits what is queued, and waits for `want` completions, the timeout or a signal.
    ///
    /// It cannot say which came, because a call that submitted something only returns how much.
    pub(crate) fn enter(&mut self, want: u32, timeout: Option<Duration>) -> io::Result<()> {
        self.enter_gathering(want, Duration::ZERO, timeout)
    }

    /// Like [`enter`](Self::enter), but once `patience` has passed one completion is enough.
    pub(crate) fn enter_gathering(
        &mut self,
        want: u32,
        patience: Duration,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        self.enter_with(self.flags, want, patience, timeout)
    }

    /// Submits what is queued, and leaves deferred work alone, so that no pending receive takes any
    /// input. Only a completion queue that has overflowed needs that work to be run.
    pub(crate) fn submit(&mut self) -> io::Result<()> {
        let mut flags = self.flags;
        flags.set(EnterFlags::GETEVENTS, self.queues.submission().cq_overflow());
        self.enter_with(flags, 0, Duration::ZERO, None)
    }

    #[inline]
    fn enter_with(
        &mut self,
        flags: EnterFlags,
        want: u32,
        patience: Duration,
        timeout: Option<Duration>,
    ) -> io::Result<()> {
        let timeout = timeout.map(Timespec::from);
        let args = SubmitArgs::new().min_wait_usec(patience.as_micros() as u32);
        let args = timeout.as_ref().map_or(args, |timeout| args.timespec(timeout));
        let (fd, flags) = match self.registered {
            Some(index) => (index, flags | EnterFlags::REGISTERED_RING),
            None => (self.fd() as u32, flags),
        };
        let (queued, size) = (self.queues.submission().len(), size_of_val(&args));
        // SAFETY: `SubmitArgs` is a transparent `io_uring_getevents_arg`, and it outlives the call
        // with the timespec that it points to. The requests are valid by `try_push`'s contract.
        let entered = Errno::result(unsafe {
            libc::syscall(libc::SYS_io_uring_enter, fd, queued, want, flags.bits(), &args, size)
        });
        match entered {
            // EBUSY asks for completions to be taken first, which every caller does next.
            Ok(_) | Err(Errno::ETIME | Errno::EINTR | Errno::EBUSY) => Ok(()),
            Err(errno) => Err(errno.into()),
        }
    }
}

fn has_backlog(queues: &mut IoUring) -> bool {
    let queue = queues.submission();
    queue.taskrun() || queue.cq_overflow()
}

impl Drop for Ring {
    fn drop(&mut self) {
        // The table would keep the ring alive until the thread ends. A child has its own table.
        if let Some(index) = self.registered
            && self.creator.is_current_with_pid()
        {
            _ = self.update_table(UNREGISTER_RING_FDS, index, 0);
        }
    }
}
