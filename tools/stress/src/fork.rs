//! Forked children. They do not use `std::thread`, whose lock another thread may have held at the fork.

use std::io;

use ae_core::{ApiState, Handle};
use nix::errno::Errno;
use nix::sys::wait::{WaitStatus, waitpid};
use nix::unistd::{self, ForkResult, Pid};

use crate::client::Client;
use crate::server::{Layer, Server};
use crate::state::{Loop, State};
use crate::turns::{finish, turn};
use crate::{famine, racers, tasks};

/// A child that takes longer has hung. Its parent's watchdog waits twice as long.
const CHILD_SECONDS: u32 = 30;

pub(crate) struct Child(Pid);

/// Returns `None` in the child, which must end with [`exit`].
pub(crate) fn fork() -> io::Result<Option<Child>> {
    // The child would wait for ever for this lock, if a client held it.
    let _opening = famine::lock_out_clients();
    // SAFETY: the child takes no other lock but the allocator's, which the C library resets.
    match unsafe { unistd::fork() }? {
        ForkResult::Child => {
            // This stands in for the watchdog, which is a thread.
            unistd::alarm::set(CHILD_SECONDS);
            Ok(None)
        }
        ForkResult::Parent { child } => Ok(Some(Child(child))),
    }
}

pub(crate) fn exit(code: i32) -> ! {
    // SAFETY: this touches no memory, and runs no exit handler. nix has no `_exit`.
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

/// In a child: lets go of the parent's sockets, and serves a client, tasks, a post and a signal
/// of its own.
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

    tasks::go_on(el, state)?;
    let (_, address) = Server::start(el, layer)?;
    let client = Client::connect(address, state.random.size(17), state.random.split())?;
    // This leaves time for the inherited timers, which count down `awaited` too.
    finish(el, state, vec![client])?;
    tasks::finish(el, state);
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
