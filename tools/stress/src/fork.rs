//! Forked children. They avoid `std::thread`, whose lock another thread may have held at the fork.

use std::io;

use ae_core::{ApiState, Handle};
use nix::errno::Errno;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use crate::client::Client;
use crate::server::{Layer, Server};
use crate::state::{Loop, State};
use crate::turns::{finish, turn};
use crate::{fd_exhaustion, racers, tasks};

/// A child that takes longer than this has hung. The parent's watchdog waits twice as long.
const CHILD_SECONDS: u32 = 30;

pub(crate) struct Child(Pid);

/// Forks. Returns `None` in the child, which must end with [`exit`].
pub(crate) fn fork() -> io::Result<Option<Child>> {
    // Hold the clients' lock across the fork. If a client thread held it instead, the child would
    // wait for it for ever.
    let _opening = fd_exhaustion::lock_out_clients();
    // SAFETY: apart from the lock held above, the child takes only the allocator's lock, which the
    // C library resets.
    match unsafe { unistd::fork() }? {
        ForkResult::Child => {
            // The watchdog thread does not survive the fork, so an alarm replaces it.
            unistd::alarm::set(CHILD_SECONDS);
            Ok(None)
        }
        ForkResult::Parent { child } => Ok(Some(Child(child))),
    }
}

pub(crate) fn exit(code: i32) -> ! {
    // SAFETY: `_exit` touches no memory and runs no exit handler. nix has no wrapper for it.
    unsafe { libc::_exit(code) }
}

impl Child {
    pub(crate) fn expect_success(self) {
        let mut status = waitpid(self.0, None);
        while status == Err(Errno::EINTR) {
            status = waitpid(self.0, None);
        }
        assert_eq!(status, Ok(WaitStatus::Exited(self.0, 0)), "a forked child failed or hung");
    }
}

/// Keeps using the loop in a forked child: removes the parent's sockets, and then serves a client,
/// tasks, a post and a signal of the child's own.
pub(crate) fn continue_in_child<B: ApiState>(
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

    tasks::restart_in_child(el, state)?;
    let (_, address) = Server::start(el, layer)?;
    let client = Client::connect(address, state.random.size(17), state.random.split())?;
    // The inherited timers decrement `outstanding` too, so they must all fire before it is reset
    // below. Serving the client gives them time to do so.
    finish(el, state, vec![client])?;
    tasks::finish(el, state);
    while el.timer_count() > 0 {
        turn(el, state);
    }

    state.outstanding = 2;
    assert!(handle.post(|_, state| state.outstanding -= 1).is_ok(), "the child cannot post");
    racers::signal_self(racers::LAST_SIGNAL);
    while state.outstanding > 0 {
        turn(el, state);
    }
    Ok(())
}
