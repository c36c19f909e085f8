//! Running out of descriptors.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;
use std::{io, thread};

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, rlim_t, setrlimit};

static IS_ON: AtomicBool = AtomicBool::new(false);
/// Held by a client while it opens a descriptor.
static OPENING: Mutex<()> = Mutex::new(());

thread_local! {
    static HELD_BY_THE_LOOP: RefCell<Option<MutexGuard<'static, ()>>> = const { RefCell::new(None) };
}

/// While this lives, the limit is low and every number below it is taken, until one is closed.
pub(crate) struct Famine {
    limits: (rlim_t, rlim_t),
    taken: Vec<OwnedFd>,
}

impl Famine {
    pub(crate) fn begin() -> Famine {
        let limits = getrlimit(RLIMIT_NOFILE).expect("read the descriptor limit");
        // Not zero: `poll` refuses more entries than the limit.
        setrlimit(RLIMIT_NOFILE, 96, limits.1).expect("lower the descriptor limit");
        let taken = std::iter::from_fn(|| io::stderr().as_fd().try_clone_to_owned().ok()).collect();
        IS_ON.store(true, Relaxed);
        Famine { limits, taken }
    }
}

impl Drop for Famine {
    fn drop(&mut self) {
        IS_ON.store(false, Relaxed);
        self.taken.clear();
        let (soft, hard) = self.limits;
        setrlimit(RLIMIT_NOFILE, soft, hard).expect("restore the descriptor limit");
    }
}

/// Keeps the clients from opening descriptors for as long as the result lives.
pub(crate) fn lock_out_clients() -> MutexGuard<'static, ()> {
    OPENING.lock().expect("a client failed")
}

/// In a famine, keeps the clients from opening descriptors until [`end_turn`].
///
/// A server finds a descriptor free and then accepts. Real clients are other processes, and cannot
/// take that descriptor in between. These could, and macOS would then close a waiting client.
pub(crate) fn begin_handlers() {
    if IS_ON.load(Relaxed) {
        HELD_BY_THE_LOOP.with_borrow_mut(|held| _ = held.get_or_insert_with(lock_out_clients));
    }
}

pub(crate) fn end_turn() {
    HELD_BY_THE_LOOP.take();
}

/// Calls `open`, which must not block, again for as long as it fails for want of a descriptor.
pub(crate) fn outlast<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    loop {
        let opening = lock_out_clients();
        let result = open();
        drop(opening);
        match result {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                thread::sleep(Duration::from_millis(5));
            }
            result => return result,
        }
    }
}
