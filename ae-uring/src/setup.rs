//! Creating a ring with the best flags that the kernel supports, or explaining why that failed.

use std::os::fd::{AsRawFd, BorrowedFd, IntoRawFd};
use std::time::Duration;
use std::{error, fmt, io};

use ae_core::backend::above_stdio;
use io_uring::{IoUring, cqueue, squeue};

use crate::{Uring, memlock};

/// A ring of this size with the default buffers locks 52 KiB, so 157 loops fit the usual
/// `RLIMIT_MEMLOCK` of 8 MiB.
const DEFAULT_ENTRIES: u32 = 256;
const MAX_ENTRIES: u32 = 16_384;
const COMPLETIONS_PER_ENTRY: u32 = 4;

/// Settings for a [`Uring`]. The defaults suit nearly everyone.
///
/// ```no_run
/// use ae_uring::{EventLoop, Uring};
///
/// let el = EventLoop::<()>::with_backend(Uring::builder().entries(64).build()?);
/// # Ok::<(), std::io::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Builder {
    entries: u32,
    pub(crate) receive_buffers: u16,
    pub(crate) gather: Duration,
    pub(crate) plain: bool,
    pub(crate) movable: bool,
    /// Whether every thread may submit to the ring. A movable backend turns this on once a thread
    /// has deleted a descriptor from another thread's ring.
    pub(crate) shared: bool,
}

impl Builder {
    pub(crate) fn new() -> Builder {
        Builder {
            entries: DEFAULT_ENTRIES,
            gather: Duration::ZERO,
            receive_buffers: 1024,
            plain: false,
            movable: false,
            shared: false,
        }
    }

    /// The size of the submission queue, from 1 to 16,384. The default is 256.
    ///
    /// The size does not limit the number of descriptors: a turn with more requests than entries
    /// takes more system calls. Each entry takes 132 bytes of locked memory.
    pub fn entries(mut self, entries: u32) -> Builder {
        self.entries = entries;
        self
    }

    /// How many receive buffers of about 1 KiB the attached sockets share: a power of two up to
    /// 32,768, or 0 to offer no completion I/O. The default is 1,024. The buffers are allocated
    /// when the first socket is attached, and each takes 16 bytes of locked memory.
    ///
    /// When the buffers run out, sockets are read with plain system calls.
    pub fn receive_buffers(mut self, count: u16) -> Builder {
        self.receive_buffers = count;
        self
    }

    /// The longest that the loop delays a message in order to gather more in the same wait, up to
    /// 10 ms. The default is zero, which gathers nothing. At part load, 200 µs saves processor time and
    /// makes the median latency several times as long.
    ///
    /// The loop only gathers on Linux 6.12 and later, while 16 or more attached sockets are sending
    /// so fast that four messages are likely to come in this time. Timers are not delayed.
    pub fn gather(mut self, patience: Duration) -> Builder {
        self.gather = patience;
        self
    }

    /// Uses nothing that Linux 5.11 lacks, whatever the kernel offers.
    pub fn plain(mut self, plain: bool) -> Builder {
        self.plain = plain;
        self
    }

    /// Lets several threads use the backend, one at a time. Only `unsafe` code or C can do that.
    ///
    /// The fastest kind of ring belongs to one thread, so a poll from another thread creates a new
    /// ring. The kernel takes some milliseconds to free the old ring, and holds the watched
    /// descriptors open until then. Once another thread has deleted a descriptor, the backend keeps
    /// one ring that all threads share. If the system refuses a new ring, the backend goes on with
    /// epoll. A movable backend offers no completion I/O.
    pub fn movable(mut self, movable: bool) -> Builder {
        self.movable = movable;
        self
    }

    /// Makes the backend.
    ///
    /// # Errors
    ///
    /// Fails if a setting is out of range, or the kernel is too old or refuses io_uring. The
    /// message names the cause. Too little locked memory also counts as a refusal, of the kind
    /// [`io::ErrorKind::PermissionDenied`]. That error can take a second to come, because `build`
    /// waits for the kernel to free rings that were dropped.
    pub fn build(self) -> io::Result<Uring> {
        if !(1..=MAX_ENTRIES).contains(&self.entries) {
            let message = format!("a ring has 1 to {MAX_ENTRIES} entries, not {}", self.entries);
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        if self.receive_buffers.count_ones() > 1 {
            let message = format!("{} receive buffers is not a power of two", self.receive_buffers);
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        if self.gather > Duration::from_millis(10) {
            let message = format!("gathering lasts 10 ms at most, not {:?}", self.gather);
            return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
        }
        Uring::new(self)
    }

    /// The locked memory that the two queues take, without their headers.
    pub(crate) fn queue_bytes(&self) -> usize {
        let completions = COMPLETIONS_PER_ENTRY as usize * size_of::<cqueue::Entry>();
        self.entries.next_power_of_two() as usize * (size_of::<squeue::Entry>() + completions)
    }

    /// Creates a ring with the setup flags of Linux 6.1, or else those of 5.19, or else none. A
    /// kernel refuses flags that it does not know with `EINVAL`.
    pub(crate) fn probe(&self) -> io::Result<IoUring> {
        let mut plain = IoUring::builder();
        plain.setup_cqsize(self.entries.next_power_of_two() * COMPLETIONS_PER_ENTRY);
        let mut cooperative = plain.clone();
        cooperative.setup_submit_all().setup_coop_taskrun().setup_taskrun_flag();
        let mut deferred = cooperative.clone();
        deferred.setup_single_issuer().setup_defer_taskrun();

        // Cooperative and deferred rings leave a request's completion to the thread that made the
        // request, until that thread next enters the kernel. A shared ring must be neither, because
        // the requesting thread may be spinning in user space while another waits for the
        // completion.
        let newer = if self.plain || self.shared { &[][..] } else { &[deferred, cooperative][..] };
        let ring = newer
            .iter()
            .map(|flags| flags.build(self.entries))
            .find(|made| !matches!(made, Err(e) if e.raw_os_error() == Some(libc::EINVAL)))
            .unwrap_or_else(|| plain.build(self.entries))?;
        if !ring.params().is_feature_ext_arg() {
            return Err(io::Error::from_raw_os_error(libc::ENOSYS));
        }
        move_above_stdio(ring)
    }
}

/// Gives the ring a descriptor above 2. The io-uring crate cannot change a ring's descriptor, so
/// this maps the ring again through a duplicate.
fn move_above_stdio(ring: IoUring) -> io::Result<IoUring> {
    if ring.as_raw_fd() > libc::STDERR_FILENO {
        return Ok(ring);
    }
    // SAFETY: `ring` keeps its descriptor open.
    let copy = unsafe { BorrowedFd::borrow_raw(ring.as_raw_fd()) }.try_clone_to_owned()?;
    // SAFETY: nothing else owns `copy`, and it refers to an unused ring with these parameters.
    unsafe { IoUring::from_fd(above_stdio(copy)?.into_raw_fd(), ring.params().clone()) }
}

/// Adds the likely cause, and what to do about it, to an error from setting up io_uring.
pub(crate) fn explain(source: io::Error) -> io::Error {
    let mut kind = source.kind();
    let cause = match source.raw_os_error() {
        Some(libc::EPERM | libc::EACCES) => {
            "io_uring is forbidden by a seccomp filter, as in Docker, or by the sysctl \
             kernel.io_uring_disabled: allow it, or use epoll"
        }
        Some(libc::ENOSYS | libc::EINVAL) => {
            "io_uring is missing, filtered out or older than Linux 5.11: use epoll"
        }
        Some(libc::ENOMEM) if memlock::limit().is_some() => {
            kind = io::ErrorKind::PermissionDenied;
            "this user has too little locked memory left for io_uring: raise `ulimit -l`, or use epoll"
        }
        _ => return source,
    };
    io::Error::new(kind, Refused { cause, source })
}

#[derive(Debug)]
struct Refused {
    cause: &'static str,
    source: io::Error,
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} ({})", self.cause, self.source)
    }
}

impl error::Error for Refused {
    fn source(&self) -> Option<&(dyn error::Error + 'static)> {
        Some(&self.source)
    }
}
