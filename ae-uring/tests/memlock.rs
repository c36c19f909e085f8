//! The backend for an ordinary user, whose locked memory is limited.
#![cfg(has_uring)]

mod support;

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;
use std::{process, thread};

use ae_uring::backend::Fired;
use ae_uring::{ApiState, EventLoop, Io, Mask, Turn, Uring};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::{SysconfVar, Uid, setuid, sysconf};
use support::{isolated, skip};

const USUAL_LIMIT: u64 = 8 << 20;

fn set_limit(resource: Resource, soft: u64) {
    let (_, hard) = getrlimit(resource).unwrap();
    if setrlimit(resource, soft, hard.max(soft)).is_err() {
        skip(&format!("the hard limit of {resource:?} is below {soft}"));
    }
}

/// Root is not charged. The charge is per user, so root becomes one that no other test is.
fn become_ordinary_user() {
    set_limit(Resource::RLIMIT_MEMLOCK, USUAL_LIMIT);
    if Uid::effective().is_root() && setuid(Uid::from_raw(3_000_000 + process::id())).is_err() {
        skip("root cannot become another user here");
    }
}

/// Leaves no room for a ring or for buffers. Where the kernel does not charge for them, a seccomp
/// filter gives this thread, and those that it starts, the answer of a kernel that does.
fn exhaust_locked_memory() {
    set_limit(Resource::RLIMIT_MEMLOCK, 0);
    if Uring::create().is_err() {
        return;
    }
    let calls = [libc::SYS_io_uring_setup, libc::SYS_io_uring_register];
    let no_memory = libc::SECCOMP_RET_ERRNO | libc::ENOMEM as u32;
    if test_support::seccomp::install(&calls, no_memory, libc::SECCOMP_RET_ALLOW, 0).is_err() {
        skip("this kernel neither charges rings to locked memory nor takes a seccomp filter");
    }
}

fn need_completions() {
    if Uring::create().unwrap().completions().is_none() {
        skip("completion I/O needs Linux 6.1");
    }
}

/// Adds a socket, and returns it with its peer if the loop attaches it.
fn attach<S>(el: &mut EventLoop<S>) -> Option<(Io<UnixStream>, UnixStream)> {
    let (socket, peer) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    let io = el.add(socket).unwrap();
    el.attach(io).unwrap().then_some((io, peer))
}

fn completing_loop(number: usize) -> EventLoop {
    let mut el = EventLoop::new().unwrap_or_else(|error| panic!("loop {number}: {error}"));
    assert!(attach(&mut el).is_some(), "loop {number}: {:?}", el.backend().degraded());
    el
}

/// One test, because two would use up each other's memory if they ran as the same user.
#[test]
fn the_usual_limit_holds_128_loops_at_once_and_any_number_in_turn() {
    isolated(|| {
        become_ordinary_user();
        need_completions();
        if sysconf(SysconfVar::PAGE_SIZE).unwrap() > Some(4096) {
            skip("with pages above 4 KiB, fewer loops fit");
        }
        let loops: Vec<_> = (0..128).map(completing_loop).collect();
        assert!(loops.iter().all(|el| el.backend().degraded().is_none()));
        drop(loops);
        (0..1000).map(completing_loop).for_each(drop);
    });
}

#[test]
fn no_room_for_a_ring_is_a_refusal() {
    isolated(|| {
        become_ordinary_user();
        exhaust_locked_memory();
        let error = Uring::create().unwrap_err();
        assert_eq!(error.kind(), ErrorKind::PermissionDenied);
        assert!(error.to_string().contains("ulimit -l"), "{error}");
    });
}

#[test]
fn a_loop_without_room_for_buffers_says_so() {
    isolated(|| {
        become_ordinary_user();
        need_completions();
        let mut el = EventLoop::<()>::new().unwrap();
        exhaust_locked_memory();
        assert!(attach(&mut el).is_none());
        let why = el.backend().degraded().unwrap();
        assert!(why.contains("completion I/O") && why.contains("ulimit -l"), "{why}");
    });
}

#[test]
fn a_move_to_another_thread_needs_no_ring() {
    struct Movable(Uring);
    // SAFETY: the backend is built to be movable, and one thread uses it at a time.
    unsafe impl Send for Movable {}
    fn is_ready(Movable(uring): &mut Movable) -> bool {
        let mut fired = Fired::default();
        uring.poll(Some(Duration::ZERO), &mut fired).unwrap();
        !fired.is_empty()
    }
    isolated(|| {
        become_ordinary_user();
        let (socket, mut peer) = UnixStream::pair().unwrap();
        let mut backend = Movable(Uring::builder().movable(true).build().unwrap());
        // SAFETY: the socket outlives the backend.
        unsafe { backend.0.add_event(socket.as_raw_fd(), Mask::NONE, Mask::READABLE) }.unwrap();
        assert!(!is_ready(&mut backend));
        exhaust_locked_memory();
        peer.write_all(b"x").unwrap();
        assert!(thread::scope(|scope| scope.spawn(|| is_ready(&mut backend)).join().unwrap()));
        assert!(backend.0.degraded().unwrap().contains("uses epoll"));
        assert!(is_ready(&mut backend));
    });
}

#[test]
fn after_fork_needs_no_ring() {
    isolated(|| {
        become_ordinary_user();
        let mut el = EventLoop::<()>::new().unwrap();
        let (socket, mut peer) = UnixStream::pair().unwrap();
        let socket = el.add(socket).unwrap();
        el.on_readable(socket, |el, _, _| el.stop()).unwrap();
        exhaust_locked_memory();
        el.after_fork().unwrap();
        let why = el.backend().degraded().unwrap();
        assert!(why.contains("uses epoll") && why.contains("ulimit -l"), "{why}");
        peer.write_all(b"x").unwrap();
        el.run(&mut ()).unwrap();
    });
}

/// `after_fork` does the same work in the process that made the loop. The ring is refused for want
/// of a descriptor here, because that shortage can be ended on every kernel.
#[test]
fn attached_sockets_outlive_the_ring_and_take_the_next_one() {
    isolated(|| {
        become_ordinary_user();
        need_completions();
        let mut spares = vec![File::open("/dev/null").unwrap(), File::open("/dev/null").unwrap()];
        let (usual, _) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
        let mut el = EventLoop::<Vec<u8>>::new().unwrap();
        let (io, mut peer) = attach(&mut el).unwrap();
        el.on_readable(io, move |el, input, _| {
            let mut byte = [0];
            if let Ok(1) = el.attached(io).unwrap().read(&mut byte) {
                input.extend(byte);
            }
        })
        .unwrap();

        for _ in 0..=spares.len() {
            // The backend holds input and output when its ring goes.
            let mut input = Vec::new();
            peer.write_all(b"old").unwrap();
            el.turn(&mut input, Turn::FULL).unwrap();
            el.attached(io).unwrap().write_all(b"reply").unwrap();
            // The new inner epoll set takes the spare's number, and none below it is free.
            let limit = spares.pop().map(|spare| spare.as_raw_fd() as u64 + 1);
            set_limit(Resource::RLIMIT_NOFILE, limit.unwrap_or(usual));
            el.after_fork().unwrap();
            assert_eq!(el.backend().degraded().is_some(), limit.is_some());

            peer.write_all(b" new").unwrap();
            while input.len() < 7 {
                el.turn(&mut input, Turn::FULL).unwrap();
            }
            let mut reply = [0; 5];
            peer.read_exact(&mut reply).unwrap();
            assert_eq!((&input[..], &reply), (&b"old new"[..], b"reply"));
        }
    });
}
