//! A model of `kqueue` and `kevent`, after FreeBSD's kqueue(2), with real descriptors under it.
//!
//! A queue belongs to the thread that made it. That takes no lock, so the suite can fork freely.
//! A close is noticed at the next call, by the number no longer leading to the same inode.

use std::cell::{Cell, RefCell};
use std::os::fd::RawFd;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;
use std::{io, ptr};

use super::filter::{Knote, status};

pub(crate) const EVFILT_READ: i32 = -1;
pub(crate) const EVFILT_WRITE: i32 = -2;
pub(crate) const EV_ADD: u32 = 0x1;
pub(crate) const EV_DELETE: u32 = 0x2;
pub(crate) const EV_ENABLE: u32 = 0x4;
pub(crate) const EV_RECEIPT: u32 = 0x40;
pub(crate) const EV_ERROR: u32 = 0x4000;
pub(crate) const EV_EOF: u32 = 0x8000;

/// Whose habits the model has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum System {
    /// Delivers every read event before any write event.
    ReadFirst,
    /// Delivers every write event before any read event.
    WriteFirst,
    /// Refuses /dev/tty, timeouts above 10^8 seconds, and either end of a broken pipe.
    MacOs,
    /// Says EBADF for a pipe with no reader.
    NetBsd,
}

/// Hears of each step that can fail, and whether it is a wait. Returns an error to fail it with.
type Fault = Box<dyn Fn(bool) -> Option<i32>>;

thread_local! {
    pub(crate) static FAULT: RefCell<Option<Fault>> = const { RefCell::new(None) };
    pub(crate) static SYSTEM: Cell<System> = const { Cell::new(System::ReadFirst) };
    /// A filter that there is no memory to add.
    pub(crate) static NO_MEMORY_FOR: Cell<Option<i32>> = const { Cell::new(None) };
    /// How often `kevent` was called.
    pub(crate) static CALLS: Cell<usize> = const { Cell::new(0) };
    static QUEUES: RefCell<Vec<Queue>> = const { RefCell::new(Vec::new()) };
}

fn fault(is_wait: bool) -> Result<(), i32> {
    FAULT.with_borrow(|fault| fault.as_ref()?(is_wait)).map_or(Ok(()), Err)
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Kevent {
    pub(super) fd: RawFd,
    pub(super) filter: i32,
    pub(super) flags: u32,
    pub(super) data: i64,
    pub(super) udata: usize,
}

impl Kevent {
    pub(crate) fn new(fd: RawFd, filter: i32, flags: u32, udata: usize) -> Kevent {
        Kevent { fd, filter, flags, data: 0, udata }
    }

    pub(crate) fn fd(&self) -> RawFd {
        self.fd
    }

    pub(crate) fn filter(&self) -> i32 {
        self.filter
    }

    pub(crate) fn flags(&self) -> u32 {
        self.flags
    }

    pub(crate) fn data(&self) -> i64 {
        self.data
    }

    pub(crate) fn udata(&self) -> usize {
        self.udata
    }
}

struct Queue {
    fd: RawFd,
    system: System,
    /// In the order of delivery.
    knotes: Vec<Knote>,
    requests: Vec<libc::pollfd>,
}

impl Queue {
    fn apply(&mut self, change: &Kevent) -> Result<(), i32> {
        status(change.fd).ok_or(libc::EBADF)?;
        let first = if self.system == System::WriteFirst { EVFILT_WRITE } else { EVFILT_READ };
        let rank = |(fd, filter)| (filter != first, filter, fd);
        let key = rank((change.fd, change.filter));
        let mut place = self.knotes.binary_search_by_key(&key, |knote| rank(knote.key()));
        if let Ok(index) = place
            && self.knotes[index].is_closed()
        {
            self.knotes.remove(index);
            place = Err(index);
        }
        match (change.flags & !EV_RECEIPT, place) {
            (EV_ADD | EV_ENABLE, Ok(_)) => {}
            (EV_ADD, _) if NO_MEMORY_FOR.get() == Some(change.filter) => return Err(libc::ENOMEM),
            (EV_ADD, Err(index)) => {
                fault(false)?;
                self.knotes.insert(index, Knote::attach(change, self.system)?);
            }
            (EV_DELETE, Ok(index)) => drop(self.knotes.remove(index)),
            (EV_DELETE | EV_ENABLE, Err(_)) => return Err(libc::ENOENT),
            (flags, _) => panic!("the model does not know the flags {flags:#x}"),
        }
        Ok(())
    }

    fn kevent(
        &mut self,
        changes: &[Kevent],
        events: &mut [Kevent],
        timeout: Option<Duration>,
    ) -> io::Result<usize> {
        let mut entries = 0;
        for change in changes {
            let errno = self.apply(change).err().unwrap_or(0);
            if errno != 0 || change.flags & EV_RECEIPT != 0 {
                // With no room for the entry, the later changes are not looked at.
                match events.get_mut(entries) {
                    Some(entry) => {
                        *entry = Kevent { flags: EV_ERROR, data: errno.into(), ..*change }
                    }
                    None if errno == 0 => return Ok(entries),
                    None => return Err(io::Error::from_raw_os_error(errno)),
                }
                entries += 1;
            }
        }
        if entries > 0 || events.is_empty() {
            return Ok(entries);
        }
        if self.system == System::MacOs && timeout.is_some_and(|t| t.as_secs() > 100_000_000) {
            return Err(io::Error::from_raw_os_error(libc::EINVAL));
        }
        self.scan(events, timeout.map(|timeout| timeout.min(Duration::from_secs(24 * 60 * 60))))
    }

    fn scan(&mut self, events: &mut [Kevent], timeout: Option<Duration>) -> io::Result<usize> {
        fault(true).map_err(io::Error::from_raw_os_error)?;
        self.knotes.retain(|knote| !knote.is_closed());
        self.requests.clear();
        self.requests.extend(self.knotes.iter().map(Knote::request));
        let spec = timeout
            .map(|t| libc::timespec { tv_sec: t.as_secs() as _, tv_nsec: t.subsec_nanos() as _ });
        let spec = spec.as_ref().map_or(ptr::null(), ptr::from_ref);
        let (requests, count) = (self.requests.as_mut_ptr(), self.requests.len());
        // SAFETY: the pointer and the count are the vector's, and the timeout outlives the call.
        if unsafe { libc::ppoll(requests, count as _, spec, ptr::null()) } < 0 {
            return Err(io::Error::last_os_error());
        }
        let ready = self.knotes.iter().zip(&self.requests).filter(|(_, r)| r.revents != 0);
        let mut count = 0;
        for (entry, (knote, request)) in events.iter_mut().zip(ready) {
            *entry = knote.event(request.revents);
            count += 1;
        }
        Ok(count)
    }
}

pub(crate) fn kqueue() -> io::Result<RawFd> {
    static REGISTERED: AtomicBool = AtomicBool::new(false);
    extern "C" fn in_child() {
        for queue in QUEUES.take() {
            // SAFETY: the model owns the descriptor, and a child does not inherit a queue.
            unsafe { libc::close(queue.fd) };
        }
    }
    if !REGISTERED.load(SeqCst) {
        // SAFETY: the handler touches only what belongs to the thread that forked.
        assert_eq!(unsafe { libc::pthread_atfork(None, None, Some(in_child)) }, 0);
        REGISTERED.store(true, SeqCst);
    }
    fault(false).map_err(io::Error::from_raw_os_error)?;
    // This takes up a number. Like a queue, it does not start out close-on-exec.
    // SAFETY: the call takes no pointer.
    let fd = unsafe { libc::eventfd(0, 0) };
    if fd < 0 {
        return Err(io::Error::last_os_error());
    }
    let queue = Queue { fd, system: SYSTEM.get(), knotes: Vec::new(), requests: Vec::new() };
    QUEUES.with_borrow_mut(|queues| queues.push(queue));
    Ok(fd)
}

pub(crate) fn kevent(
    queue: RawFd,
    changes: &[Kevent],
    events: &mut [Kevent],
    timeout: Option<Duration>,
) -> io::Result<usize> {
    CALLS.set(CALLS.get() + 1);
    fault(false).map_err(io::Error::from_raw_os_error)?;
    QUEUES.with_borrow_mut(|queues| match queues.iter_mut().find(|other| other.fd == queue) {
        Some(queue) => queue.kevent(changes, events, timeout),
        None => Err(io::Error::from_raw_os_error(libc::EBADF)),
    })
}

/// # Safety
///
/// `queue` came from [`kqueue`] in this process, and is not used again.
pub(crate) unsafe fn close(queue: RawFd) {
    QUEUES.with_borrow_mut(|queues| queues.retain(|other| other.fd != queue));
    // SAFETY: the caller owns it.
    unsafe { libc::close(queue) };
}
