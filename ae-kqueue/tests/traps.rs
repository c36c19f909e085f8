//! Where kqueue is known to bite, staged on the model. The last tests hold the model to the manual.
#![cfg(target_os = "linux")]

mod model;
#[path = "traps/quirks.rs"]
mod quirks;

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};
use model::sys::{self, *};
use model::{Kqueue, System};
use test_support::in_child;

const NONE: Mask = Mask::NONE;
const READ: Mask = Mask::READABLE;
const WRITE: Mask = Mask::WRITABLE;
const BOTH: Mask = Mask::BOTH;
const NAP: Duration = Duration::from_millis(20);

/// Tests take turns, as they fork and count on which numbers are free.
fn alone() -> MutexGuard<'static, ()> {
    static TURN: Mutex<()> = Mutex::new(());
    // A test that loops over systems must not keep the last round's device.
    PLAIN_DEVICE.set(None);
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Bind the two apart. A tuple would end the turn first, and close the queue during the next.
fn start(system: System) -> (MutexGuard<'static, ()>, Kqueue) {
    (alone(), model::on(system).unwrap())
}

fn pair() -> (RawFd, UnixStream, UnixStream) {
    let (socket, peer) = UnixStream::pair().unwrap();
    (socket.as_raw_fd(), socket, peer)
}

fn set(kq: &mut Kqueue, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
    // SAFETY: the backend has to bear an early close, and does no I/O on the descriptor.
    unsafe { kq.add_event(fd, old, new) }
}

fn poll(kq: &mut Kqueue, timeout: Duration) -> io::Result<Vec<(RawFd, Mask)>> {
    let mut fired = Fired::new();
    kq.poll(Some(timeout), &mut fired)?;
    Ok(fired.iter().collect())
}

fn ready(kq: &mut Kqueue) -> Vec<(RawFd, Mask)> {
    poll(kq, Duration::ZERO).unwrap()
}

#[track_caller]
fn assert_sleeps(kq: &mut Kqueue) {
    let start = Instant::now();
    assert_eq!(poll(kq, NAP).unwrap(), []);
    assert!(start.elapsed() >= NAP);
}

/// Leaves changes pending for descriptors that are closed.
fn spoil(kq: &mut Kqueue) {
    for (fd, ..) in &[(); 40].map(|()| pair()) {
        set(kq, *fd, NONE, READ).unwrap();
        set(kq, *fd, READ, WRITE).unwrap();
    }
}

#[test]
fn changes_ride_on_the_wait() {
    let (_turn, mut kq) = start(System::OpenBsd);
    let pairs = [(); 20].map(|()| pair());
    pairs.iter().for_each(|p| assert_eq!(set(&mut kq, p.0, NONE, READ).unwrap(), Watch::Polled));
    assert_eq!(CALLS.take(), 20);
    pairs.iter().for_each(|p| assert_eq!(set(&mut kq, p.0, READ, BOTH).unwrap(), Watch::Polled));
    assert_eq!((ready(&mut kq).len(), CALLS.take()), (20, 1));
}

#[test]
fn bad_changes_neither_spoil_the_batch_nor_hide_readiness() {
    let (_turn, mut kq) = start(System::FreeBsd);
    let (fd, _socket, _peer) = pair();
    set(&mut kq, fd, NONE, READ).unwrap();
    spoil(&mut kq);
    set(&mut kq, fd, READ, BOTH).unwrap();
    assert_eq!(ready(&mut kq), [(fd, WRITE)]);
}

#[test]
fn an_error_entry_does_not_end_the_sleep() {
    let (_turn, mut kq) = start(System::FreeBsd);
    spoil(&mut kq);
    assert_sleeps(&mut kq);
}

#[test]
fn a_pending_change_does_not_outlive_deletion() {
    let (_turn, mut kq) = start(System::FreeBsd);
    let ((fd, _socket, mut peer), (other, _other, _other_peer)) = (pair(), pair());
    peer.write_all(b"x").unwrap();
    for fd in [fd, other] {
        set(&mut kq, fd, NONE, READ).unwrap();
        set(&mut kq, fd, READ, WRITE).unwrap();
    }
    kq.del_event(fd, WRITE).unwrap();
    assert_eq!(ready(&mut kq), [(other, WRITE)]);
}

#[test]
fn a_change_restores_what_an_early_close_took() {
    let (_turn, mut kq) = start(System::FreeBsd);
    let (fd, socket, _peer) = pair();
    set(&mut kq, fd, NONE, READ).unwrap();
    drop(socket);
    let (reused, _socket, mut peer) = pair();
    assert_eq!(reused, fd);
    peer.write_all(b"x").unwrap();
    set(&mut kq, fd, READ, BOTH).unwrap();
    assert_eq!(ready(&mut kq), [(fd, BOTH)]);
}

#[test]
fn a_start_that_half_fails_changes_nothing() {
    let (_turn, mut kq) = start(System::FreeBsd);
    let (fd, _socket, mut peer) = pair();
    peer.write_all(b"x").unwrap();
    for filter in [EVFILT_READ, EVFILT_WRITE] {
        NO_MEMORY_FOR.set(Some(filter));
        assert_eq!(set(&mut kq, fd, NONE, BOTH).unwrap_err().raw_os_error(), Some(libc::ENOMEM));
        assert_sleeps(&mut kq);
    }
}

#[test]
fn a_refused_change_is_reported_until_it_works_or_is_withdrawn() {
    let (_turn, mut kq) = start(System::FreeBsd);
    let (fd, _socket, _peer) = pair();
    set(&mut kq, fd, NONE, READ).unwrap();
    NO_MEMORY_FOR.set(Some(EVFILT_WRITE));
    for withdraw in [true, false] {
        set(&mut kq, fd, READ, BOTH).unwrap();
        for _ in 0..2 {
            assert_eq!(poll(&mut kq, NAP).unwrap_err().kind(), io::ErrorKind::OutOfMemory);
        }
        if withdraw {
            set(&mut kq, fd, BOTH, READ).unwrap();
            assert_sleeps(&mut kq);
        }
    }
    NO_MEMORY_FOR.set(None);
    assert_eq!(ready(&mut kq), [(fd, WRITE)]);
}

#[test]
fn a_child_leaves_the_next_owner_of_the_number_alone() {
    let (_turn, mut kq) = start(System::FreeBsd);
    let (fd, _socket, _peer) = pair();
    set(&mut kq, fd, NONE, WRITE).unwrap();
    in_child(move || {
        // This queue gets the number that the fork set free.
        let mut heir = Kqueue::create().unwrap();
        set(&mut heir, fd, NONE, WRITE).unwrap();
        assert!(poll(&mut kq, NAP).unwrap_err().to_string().contains("after_fork"));
        kq.del_event(fd, WRITE).unwrap();
        drop(kq);
        assert_eq!(ready(&mut heir), [(fd, WRITE)]);
    });
}

#[test]
fn the_queue_leaves_the_numbers_of_closed_standard_streams_free() {
    let (_turn, mut inherited) = start(System::FreeBsd);
    let (fd, _socket, _peer) = pair();
    in_child(move || {
        (0..3).for_each(|fd| nix::unistd::close(fd).unwrap());
        let mut fresh = Kqueue::create().unwrap();
        set(&mut fresh, fd, NONE, WRITE).unwrap();
        // SAFETY: the socket outlives the child.
        unsafe { inherited.after_fork(&[(fd, WRITE)]) }.unwrap();
        let streams = [(); 3].map(|()| File::open("/dev/null").unwrap());
        assert_eq!(streams.each_ref().map(File::as_raw_fd), [0, 1, 2]);
        assert_eq!([ready(&mut fresh), ready(&mut inherited)], [[(fd, WRITE)]; 2]);
    });
}

/// What a new queue of the model answers to `changes`, and then to a poll.
fn answers(changes: &[(RawFd, i32, u32)], room: usize) -> [Vec<(i32, u32, i64)>; 2] {
    let queue = sys::kqueue().unwrap();
    let changes: Vec<_> = changes.iter().map(|c| Kevent::new(c.0, c.1, c.2, 0)).collect();
    let answers = [(&changes[..], room), (&[], 8)].map(|(changes, room)| {
        let mut events = vec![Kevent::new(0, 0, 0, 0); room];
        let count = sys::kevent(queue, changes, &mut events, Some(Duration::ZERO)).unwrap();
        events[..count].iter().map(|e| (e.filter(), e.flags(), e.data())).collect()
    });
    // SAFETY: it was made above.
    unsafe { sys::close(queue) };
    answers
}

#[test]
fn the_model_delivers_directions_apart_and_the_end_with_unread_data() {
    let (read, write) = ((EVFILT_READ, EV_EOF, 3), (EVFILT_WRITE, EV_EOF, 0));
    for (system, order) in [(System::FreeBsd, [read, write]), (System::OpenBsd, [write, read])] {
        let _turn = alone();
        SYSTEM.set(system);
        let (fd, _socket, mut peer) = pair();
        peer.write_all(b"bye").unwrap();
        drop(peer);
        assert_eq!(answers(&[(fd, EVFILT_READ, EV_ADD), (fd, EVFILT_WRITE, EV_ADD)], 0)[1], order);
    }
}

#[test]
fn the_model_stops_at_a_receipt_that_has_no_room() {
    let _turn = alone();
    let (fd, _socket, _peer) = pair();
    let changes = [EVFILT_READ, EVFILT_READ, EVFILT_WRITE].map(|f| (fd, f, EV_ADD | EV_RECEIPT));
    assert_eq!(answers(&changes, 1), [vec![(EVFILT_READ, EV_ERROR, 0)], vec![]]);
    assert_eq!(answers(&changes, 3).map(|entries| entries.len()), [3, 1]);
}

#[test]
fn the_model_is_silent_at_the_end_of_a_file() {
    let _turn = alone();
    let mut file = File::open(std::env::current_exe().unwrap()).unwrap();
    let changes = [(file.as_raw_fd(), EVFILT_READ, EV_ADD)];
    file.seek(io::SeekFrom::End(-5)).unwrap();
    assert_eq!(answers(&changes, 0)[1], [(EVFILT_READ, 0, 5)]);
    file.seek(io::SeekFrom::End(0)).unwrap();
    assert_eq!(answers(&changes, 0)[1], []);
}
