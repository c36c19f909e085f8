//! Where event ports are known to bite, staged on the model. The last test holds the model to the
//! kernel's source.
#![cfg(target_os = "linux")]

mod model;

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};
use model::Evport;
use model::event::Event;
use model::sys::{self, *};
use nix::errno::Errno;
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::poll::PollFlags;
use nix::unistd::{self};
use test_support::in_child;

const NONE: Mask = Mask::NONE;
const READ: Mask = Mask::READABLE;
const WRITE: Mask = Mask::WRITABLE;
const BOTH: Mask = Mask::BOTH;
const NAP: Duration = Duration::from_millis(20);
const LONG: Duration = Duration::from_secs(5);

/// Tests take turns, as they fork and count on which numbers are free.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bind the two apart. A tuple would end the turn first, and close the port during the next.
fn start(system: System) -> (MutexGuard<'static, ()>, Evport) {
    (alone(), model::on(system).unwrap())
}

fn pair() -> (RawFd, UnixStream, UnixStream) {
    let (socket, peer) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    peer.set_nonblocking(true).unwrap();
    (socket.as_raw_fd(), socket, peer)
}

/// A pair whose socket is watched for reading.
fn watched(port: &mut Evport) -> (RawFd, UnixStream, UnixStream) {
    let pair = pair();
    assert_eq!(set(port, pair.0, NONE, READ).unwrap(), Watch::Polled);
    pair
}

fn send(mut socket: &UnixStream) {
    socket.write_all(b"x").unwrap();
}

fn fill(mut socket: &UnixStream) {
    while socket.write(&[0; 16384]).is_ok() {}
}

fn drain(mut socket: &UnixStream) {
    while socket.read(&mut [0; 16384]).is_ok() {}
}

fn set(port: &mut Evport, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
    // SAFETY: the backend has to bear an early close, and does no I/O on the descriptor.
    unsafe { port.add_event(fd, old, new) }
}

fn poll(port: &mut Evport, timeout: Duration) -> io::Result<Vec<(RawFd, Mask)>> {
    let mut fired = Fired::new();
    port.poll(Some(timeout), &mut fired)?;
    let mut fired = Vec::from_iter(fired.iter());
    fired.sort_by_key(|&(fd, _)| fd);
    Ok(fired)
}

fn ready(port: &mut Evport) -> Vec<(RawFd, Mask)> {
    poll(port, Duration::ZERO).unwrap()
}

#[track_caller]
fn assert_sleeps(port: &mut Evport) {
    let start = Instant::now();
    CALLS.take();
    assert_eq!(poll(port, NAP).unwrap(), []);
    assert!(start.elapsed() >= NAP, "the sleep was cut short");
    assert!(CALLS.take() < 10, "the backend spins");
}

#[test]
fn an_association_is_renewed_once_after_its_handler() {
    let (_turn, mut port) = start(System::Illumos);
    let (_idle, (fd, socket, peer)) = (watched(&mut port), watched(&mut port));
    send(&peer);
    assert_eq!(ready(&mut port), [(fd, READ)]);
    assert_eq!(ready(&mut port), [(fd, READ)]);
    CALLS.take();
    drain(&socket);
    set(&mut port, fd, READ, BOTH).unwrap();
    // These are the association, the wait and the check.
    assert_eq!((ready(&mut port), CALLS.take()), (vec![(fd, WRITE)], 3));
}

#[test]
fn events_that_come_with_an_error_are_not_lost() {
    for (system, errno) in [(System::Illumos, Errno::ETIME), (System::Solaris, Errno::EINTR)] {
        let (_turn, mut port) = start(system);
        let pairs = [(); 3].map(|()| watched(&mut port));
        let peers = pairs.each_ref().map(|pair| pair.2.try_clone().unwrap());
        NEXT_SLEEP.set(Some(Box::new(move || {
            peers.iter().for_each(send);
            errno
        })));
        let all = pairs.each_ref().map(|pair| (pair.0, READ));
        assert_eq!(poll(&mut port, NAP).unwrap(), all, "{errno}");
        assert_eq!(ready(&mut port), all, "{errno}");
    }
}

#[test]
fn a_count_left_unchanged_by_a_signal_does_not_repeat_an_old_event() {
    let (_turn, mut port) = start(System::Illumos);
    let (fd, socket, peer) = watched(&mut port);
    send(&peer);
    assert_eq!(ready(&mut port), [(fd, READ)]);
    drain(&socket);
    NEXT_SLEEP.set(Some(Box::new(|| Errno::EINTR)));
    CALLS.take();
    assert_eq!(poll(&mut port, LONG).unwrap_err().kind(), ErrorKind::Interrupted);
    assert_eq!(CALLS.take(), 2, "the old event was checked again");
}

#[test]
fn an_empty_port_sleeps_unless_the_timeout_is_zero() {
    let (_turn, mut port) = start(System::Illumos);
    assert_sleeps(&mut port);
    assert_eq!((ready(&mut port), CALLS.take()), (vec![], 1));
}

#[test]
fn setting_the_clock_does_not_end_the_sleep() {
    let (_turn, mut port) = start(System::Illumos);
    NEXT_SLEEP.set(Some(Box::new(|| Errno::ETIME)));
    assert_sleeps(&mut port);
}

#[test]
fn a_direction_that_became_ready_after_the_event_is_reported() {
    let (_turn, mut port) = start(System::Illumos);
    let (fd, socket, peer) = pair();
    fill(&socket);
    set(&mut port, fd, NONE, BOTH).unwrap();
    send(&peer);
    catch_up();
    drain(&peer);
    assert_eq!(ready(&mut port), [(fd, BOTH)]);
}

#[test]
fn an_outdated_event_neither_ends_the_sleep_nor_deafens_the_port() {
    let (_turn, mut port) = start(System::Illumos);
    let (fd, socket, peer) = watched(&mut port);
    let come_and_go = || {
        send(&peer);
        catch_up();
        drain(&socket);
    };
    come_and_go();
    assert_sleeps(&mut port);
    come_and_go();
    assert_eq!(ready(&mut port), []);
    let outer = || ae_core::wait(port.embed_fd().unwrap(), READ, Some(Duration::ZERO)).unwrap();
    assert_eq!(outer(), NONE);
    send(&peer);
    assert_eq!(outer(), READ);
    assert_eq!(ready(&mut port), [(fd, READ)]);
}

#[test]
fn a_change_of_interest_replaces_a_queued_event() {
    let (_turn, mut port) = start(System::Illumos);
    let (fd, socket, peer) = watched(&mut port);
    fill(&socket);
    set(&mut port, fd, READ, WRITE).unwrap();
    send(&peer);
    assert_sleeps(&mut port);
    drain(&peer);
    assert_eq!(ready(&mut port), [(fd, WRITE)]);
}

#[test]
fn removal_after_an_event_frees_room_under_the_limit() {
    MAX_PORT_EVENTS.set(1);
    let (_turn, mut port) = start(System::Illumos);
    let ((fd, _socket, peer), other) = (watched(&mut port), pair());
    send(&peer);
    assert_eq!(ready(&mut port), [(fd, READ)]);
    let error = set(&mut port, other.0, NONE, READ).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::QuotaExceeded);
    assert!(error.to_string().contains("process.max-port-events"), "{error}");
    assert_eq!(ready(&mut port), [(fd, READ)]);
    port.del_event(fd, READ).unwrap();
    assert_sleeps(&mut port);
    set(&mut port, other.0, NONE, WRITE).unwrap();
    assert_eq!(ready(&mut port), [(other.0, WRITE)]);
}

#[test]
fn the_limit_on_ports_is_named() {
    let (_turn, _port) = start(System::Illumos);
    MAX_PORT_IDS.set(1);
    let error = Evport::create().unwrap_err();
    assert!(error.to_string().contains("project.max-port-ids"), "{error}");
}

#[test]
fn a_close_before_the_removal_spares_the_rest() {
    let (_turn, mut port) = start(System::Illumos);
    let [(closed, socket, peer), (fd, _socket, other_peer)] = [(); 2].map(|()| watched(&mut port));
    [&peer, &other_peer].into_iter().for_each(send);
    assert_eq!(ready(&mut port).len(), 2);
    let _copy = socket.try_clone().unwrap();
    drop(socket);
    assert_eq!(ready(&mut port), [(fd, READ)]);
    port.del_event(closed, READ).unwrap();
    let error = set(&mut port, closed, NONE, READ).unwrap_err();
    assert_eq!(error.raw_os_error(), Some(libc::EBADF));
}

#[test]
fn files_and_devices_that_cannot_be_polled_are_always_ready() {
    let (_turn, mut port) = start(System::Illumos);
    let [file, device] = [std::env::current_exe().unwrap(), "/dev/zero".into()]
        .map(|path| File::open(path).unwrap());
    DRIVER.set(Some((device.as_raw_fd(), Driver::Fails(Errno::ENXIO))));
    assert_eq!(set(&mut port, device.as_raw_fd(), NONE, READ).unwrap(), Watch::AlwaysReady);
    set(&mut port, file.as_raw_fd(), NONE, BOTH).unwrap();
    (0..3).for_each(|_| assert_eq!(ready(&mut port), [(file.as_raw_fd(), BOTH)]));
}

#[test]
fn trouble_wakes_both_directions_and_spares_the_rest() {
    let flags = [PollFlags::POLLHUP, PollFlags::POLLERR, PollFlags::POLLNVAL].map(Driver::Says);
    for driver in flags.into_iter().chain([Errno::EIO, Errno::ENXIO].map(Driver::Fails)) {
        let (_turn, mut port) = start(System::Illumos);
        let [(fd, _socket, _peer), other] = [(); 2].map(|()| watched(&mut port));
        DRIVER.set(Some((fd, driver)));
        set(&mut port, fd, READ, BOTH).unwrap();
        let start = Instant::now();
        assert_eq!(poll(&mut port, LONG).unwrap(), [(fd, BOTH)]);
        assert!(start.elapsed() < LONG);
        send(&other.2);
        assert_eq!(ready(&mut port), [(fd, BOTH), (other.0, READ)]);
        port.del_event(fd, BOTH).unwrap();
        DRIVER.set(None);
    }
}

#[test]
fn an_event_from_another_source_is_not_descriptor_zero() {
    let (_turn, mut port) = start(System::Illumos);
    in_child(|| {
        let (_, socket, _peer) = pair();
        unistd::dup2_stdin(&socket).unwrap();
        // SAFETY: nothing is watched.
        unsafe { port.after_fork(&[]) }.unwrap();
        set(&mut port, 0, NONE, READ).unwrap();
        port_send(port.embed_fd().unwrap());
        // With the check failing, the event would be taken at its word.
        let calls = std::cell::Cell::new(0);
        FAULT.set(Some(Box::new(move |_| {
            (calls.replace(calls.get() + 1) == 3).then_some(libc::EAGAIN)
        })));
        assert_eq!(ready(&mut port), []);
    });
}

#[test]
fn closing_a_duplicate_of_the_port_loses_no_descriptor() {
    let (_turn, mut port) = start(System::Illumos);
    let [newcomer, closed, a, b] = [(); 4].map(|()| pair());
    [closed.0, a.0, b.0].into_iter().for_each(|fd| _ = set(&mut port, fd, NONE, READ).unwrap());
    drop(closed);
    for with_newcomer in [false, true] {
        assert_eq!(ready(&mut port), []);
        close_duplicate(port.embed_fd().unwrap());
        if with_newcomer {
            set(&mut port, newcomer.0, NONE, READ).unwrap();
        }
        [&a.2, &b.2].into_iter().for_each(send);
        assert_eq!(ready(&mut port), [(a.0, READ), (b.0, READ)]);
        [&a.1, &b.1].into_iter().for_each(drain);
    }
}

#[test]
fn a_child_leaves_its_parents_events_alone() {
    let (_turn, mut port) = start(System::Illumos);
    let (fd, _socket, peer) = watched(&mut port);
    send(&peer);
    let mut inherited = Some(port);
    in_child(|| _ = poll(inherited.as_mut().unwrap(), Duration::ZERO));
    in_child(|| {
        let mut port = inherited.take().unwrap();
        port.del_event(fd, READ).unwrap();
        let error = poll(&mut port, Duration::ZERO).unwrap_err();
        assert!(error.to_string().contains("after_fork"), "{error}");
    });
    assert_eq!(ready(inherited.as_mut().unwrap()), [(fd, READ)]);
}

#[test]
fn the_port_works_above_closed_standard_streams() {
    let _turn = alone();
    in_child(|| {
        let (fd, _socket, _peer) = pair();
        (0..3).for_each(|fd| unistd::close(fd).unwrap());
        let mut port = Evport::create().unwrap();
        let number = port.embed_fd().unwrap();
        assert!(number.as_raw_fd() > 2);
        assert_eq!(fcntl(number, FcntlArg::F_GETFD), Ok(FdFlag::FD_CLOEXEC.bits()));
        let reopened = [(); 3].map(|()| File::open("/dev/null").unwrap());
        assert_eq!(reopened.each_ref().map(File::as_raw_fd), [0, 1, 2]);
        set(&mut port, fd, NONE, WRITE).unwrap();
        assert_eq!(ready(&mut port), [(fd, WRITE)]);
    });
}

#[test]
fn the_model_has_the_kernels_quirks() {
    let _turn = alone();
    let (owned, (fd, socket, peer)) = (port_create().unwrap(), pair());
    let port = owned.as_fd();
    let getn = |mut nget, timeout| {
        let result = port_getn(port, &mut [Event::default(); 4], &mut nget, Some(timeout));
        (result, nget)
    };
    let associate = |flags| sys::port_associate(port, fd, flags).unwrap();

    associate(PollFlags::POLLOUT);
    assert_eq!(getn(0, LONG), (Ok(()), 0), "asking for no event gets none");
    assert_eq!(getn(2, NAP), (Err(Errno::ETIME), 1), "a timeout comes with what there is");
    assert_eq!(getn(1, Duration::ZERO), (Ok(()), 0), "an association is one-shot");
    assert_eq!(port_dissociate(port, fd), Err(Errno::ENOENT));
    NEXT_SLEEP.set(Some(Box::new(|| Errno::EINTR)));
    assert_eq!(getn(1, LONG), (Err(Errno::EINTR), 1), "a signal leaves the count alone");

    associate(PollFlags::POLLOUT);
    associate(PollFlags::POLLIN);
    assert_eq!(getn(1, Duration::ZERO), (Ok(()), 0), "associating withdraws the event");
    send(&peer);
    in_child(|| {
        assert_eq!(port_dissociate(port, fd), Err(Errno::EACCES));
        assert_eq!(getn(1, Duration::ZERO), (Ok(()), 1));
    });
    assert_eq!(getn(1, Duration::ZERO), (Ok(()), 0), "the child took the event");

    associate(PollFlags::POLLIN);
    let _copy = socket.try_clone().unwrap();
    drop(socket);
    assert_eq!(getn(1, Duration::ZERO), (Ok(()), 0), "a close withdraws the event");
    assert_eq!(port_dissociate(port, fd), Err(Errno::EBADFD));
}
