//! Forked children. They start no thread: one that the fork left behind may have held a lock.

use std::io;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;

use ae_core::{ApiState, Handle};

use crate::client::Client;
use crate::episode::finish;
use crate::server::{Layer, Loop, Server, State, turn};
use crate::{racers, worker};

pub(crate) struct Child(libc::pid_t);

/// Returns `None` in the child, which must end with [`exit`].
pub(crate) fn fork() -> io::Result<Option<Child>> {
    // SAFETY: the child takes no lock but the allocator's, which the C library resets.
    match unsafe { libc::fork() } {
        -1 => Err(io::Error::last_os_error()),
        0 => {
            // SAFETY: this touches no memory. It stands in for the watchdog, which is a thread.
            unsafe { libc::alarm(worker::HANG_SECONDS / 2) };
            Ok(None)
        }
        pid => Ok(Some(Child(pid))),
    }
}

pub(crate) fn exit(code: i32) -> ! {
    // SAFETY: this touches no memory, and runs no exit handler.
    unsafe { libc::_exit(code) }
}

impl Child {
    pub(crate) fn expect_success(self) {
        let mut status = 0;
        // SAFETY: `status` is valid for writing.
        while unsafe { libc::waitpid(self.0, &mut status, 0) } < 0 {
            assert_eq!(io::Error::last_os_error().kind(), io::ErrorKind::Interrupted);
        }
        let status = ExitStatus::from_raw(status);
        assert!(status.success(), "a forked child failed or hung: {status}");
    }
}

/// In a child: lets go of the parent's sockets, and serves a client, a post and a signal of its own.
pub(crate) fn go_on<B: ApiState>(
    el: &mut Loop<B>,
    state: &mut State,
    (inherited, layer): (&[Server], Layer),
    handle: &Handle<State, B>,
) -> io::Result<()> {
    el.after_fork()?;
    for server in inherited {
        server.stop_listening(el)?;
    }
    for (io, _) in state.bare.drain() {
        el.remove(io)?;
    }

    let (_, address) = Server::start(el, layer)?;
    let client = Client::connect(address, state.random.size(17), state.random.split())?;
    // This leaves time for the inherited timers, which count down `awaited` too.
    finish(el, state, vec![client])?;
    while el.timer_count() > 0 {
        turn(el, state);
    }

    state.awaited = 2;
    assert!(handle.post(|_, state| state.awaited -= 1).is_ok(), "the child cannot post");
    racers::signal_self(racers::LAST_SIGNAL);
    while state.awaited > 0 {
        turn(el, state);
    }
    Ok(())
}
