//! Descriptor exhaustion: making every call that opens a descriptor fail with `EMFILE`.

use std::cell::RefCell;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard};
use std::time::Duration;
use std::{io, thread};

use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, rlim_t, setrlimit};

static IS_EXHAUSTED: AtomicBool = AtomicBool::new(false);
/// A client thread holds this lock while it opens a descriptor.
static OPEN_LOCK: Mutex<()> = Mutex::new(());

thread_local! {
    /// The guard of `OPEN_LOCK`, while the loop's thread holds that lock for a turn's handlers.
    static TURN_GUARD: RefCell<Option<MutexGuard<'static, ()>>> = const { RefCell::new(None) };
}

/// While this guard lives, `RLIMIT_NOFILE` is low and every descriptor number below the limit is in
/// use, except for those that are closed meanwhile.
pub(crate) struct FdExhaustion {
    limits: (rlim_t, rlim_t),
    taken: Vec<OwnedFd>,
}

impl FdExhaustion {
    pub(crate) fn begin() -> FdExhaustion {
        let limits = getrlimit(RLIMIT_NOFILE).expect("read the descriptor limit");
        // The limit cannot be zero, because `poll(2)` refuses more entries than the limit.
        setrlimit(RLIMIT_NOFILE, 96, limits.1).expect("lower the descriptor limit");
        let taken = std::iter::from_fn(|| io::stderr().as_fd().try_clone_to_owned().ok()).collect();
        IS_EXHAUSTED.store(true, Relaxed);
        FdExhaustion { limits, taken }
    }
}

impl Drop for FdExhaustion {
    fn drop(&mut self) {
        IS_EXHAUSTED.store(false, Relaxed);
        self.taken.clear();
        let (soft, hard) = self.limits;
        setrlimit(RLIMIT_NOFILE, soft, hard).expect("restore the descriptor limit");
    }
}

/// Keeps the clients from opening descriptors for as long as the returned guard lives.
pub(crate) fn lock_out_clients() -> MutexGuard<'static, ()> {
    OPEN_LOCK.lock().expect("a client failed")
}

/// During exhaustion, keeps the clients from opening descriptors until [`release_turn_lock`].
///
/// A server checks that a descriptor is free and then accepts. Real clients are other processes,
/// and cannot take that descriptor in between. The client threads of this process could, and macOS
/// would then close the connection that was waiting to be accepted.
pub(crate) fn lock_out_clients_for_turn() {
    if IS_EXHAUSTED.load(Relaxed) {
        TURN_GUARD.with_borrow_mut(|held| _ = held.get_or_insert_with(lock_out_clients));
    }
}

pub(crate) fn release_turn_lock() {
    TURN_GUARD.take();
}

/// Calls `open` until it no longer fails with `EMFILE`. `open` must not block, because it runs
/// under the lock that the loop's thread also takes.
pub(crate) fn retry_on_emfile<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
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
