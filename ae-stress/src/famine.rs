//! Running out of descriptors.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;
use std::{io, thread};

/// While this lives, the limit is low and every number below it is taken, until one is closed.
pub(crate) struct Famine {
    limit: libc::rlimit,
    taken: Vec<OwnedFd>,
}

impl Famine {
    pub(crate) fn begin() -> Famine {
        let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
        // SAFETY: `limit` is valid for writing.
        assert_eq!(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) }, 0);
        // Not zero: `poll` refuses more entries than the limit.
        set(libc::rlimit { rlim_cur: 96, ..limit });
        let taken = std::iter::from_fn(|| io::stderr().as_fd().try_clone_to_owned().ok()).collect();
        Famine { limit, taken }
    }
}

impl Drop for Famine {
    fn drop(&mut self) {
        self.taken.clear();
        set(self.limit);
    }
}

/// Calls `open` again for as long as it fails for want of a descriptor.
pub(crate) fn outlast<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    loop {
        match open() {
            Err(error) if error.raw_os_error() == Some(libc::EMFILE) => {
                thread::sleep(Duration::from_millis(5));
            }
            result => return result,
        }
    }
}

fn set(limit: libc::rlimit) {
    // SAFETY: `limit` is valid for reading.
    assert_eq!(unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &limit) }, 0);
}
