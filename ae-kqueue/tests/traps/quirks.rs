//! The backend on each quirk of `model/system.rs`.

use std::io::Read;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::fs::OpenOptionsExt;
use std::{env, fs, process, thread};

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::stat::Mode;

use super::*;

const SYSTEMS: [System; 4] = [System::FreeBsd, System::MacOs, System::NetBsd, System::OpenBsd];
/// A timeout that a poll with something ready must not reach.
const LONG: Duration = Duration::from_secs(10);

/// The reader and the writer of a named FIFO.
fn fifo() -> (File, File) {
    let path = env::temp_dir().join(format!("ae-kqueue-fifo-{}", process::id()));
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    let open = |write: bool| {
        File::options().read(!write).write(write).custom_flags(libc::O_NONBLOCK).open(&path)
    };
    let ends = (open(false).unwrap(), open(true).unwrap());
    fs::remove_file(&path).unwrap();
    ends
}

/// A device that blocks and has no filters, and the socket that feeds it.
fn plain_device() -> (RawFd, UnixStream, UnixStream) {
    let device = pair();
    PLAIN_DEVICE.set(Some(device.0));
    device
}

#[test]
fn a_pipe_with_no_reader_is_ready_until_deleted() {
    for system in SYSTEMS {
        for old in [NONE, READ, WRITE, BOTH] {
            let (_turn, mut kq) = start(system);
            let (reader, writer) = io::pipe().unwrap();
            let fd = writer.as_raw_fd();
            if old != NONE {
                set(&mut kq, fd, NONE, old).unwrap();
            }
            drop(reader);
            let mut mask = old;
            for new in [WRITE, BOTH, WRITE] {
                if mask != new {
                    set(&mut kq, fd, mask, new).unwrap();
                }
                mask = new;
                for _ in 0..3 {
                    let fired = poll(&mut kq, 50 * NAP).unwrap();
                    let woken = matches!(fired[..], [(_, ready)] if ready.contains(new));
                    assert!(woken, "{fired:?} on {system:?}, from {old:?} to {new:?}");
                }
            }
            kq.del_event(fd, WRITE).unwrap();
            assert_sleeps(&mut kq);
        }
    }
}

/// The close comes during the sleep, and the writer may have been watched for reading first.
#[test]
fn a_sleeping_writer_of_a_full_pipe_hears_the_reader_close() {
    for system in SYSTEMS {
        for masks in [&[WRITE][..], &[READ, WRITE], &[WRITE, READ, BOTH]] {
            let (_turn, mut kq) = start(system);
            let (reader, mut writer) = io::pipe().unwrap();
            ae_core::set_nonblocking(&writer, true).unwrap();
            while writer.write(&[0; 4096]).is_ok() {}
            let (fd, mut old) = (writer.as_raw_fd(), NONE);
            for &new in masks {
                set(&mut kq, fd, std::mem::replace(&mut old, new), new).unwrap();
                assert_eq!(ready(&mut kq), [], "{system:?}");
            }
            let closer = thread::spawn(move || (thread::sleep(NAP), drop(reader)));
            let fired = poll(&mut kq, LONG).unwrap();
            let woken = matches!(fired[..], [(_, ready)] if ready.contains(WRITE));
            assert!(woken, "{fired:?} on {system:?}, after {masks:?}");
            closer.join().unwrap();
        }
    }
}

/// The loop's own waker is such a pipe.
#[test]
fn reading_a_pipe_takes_one_call_a_turn() {
    for system in SYSTEMS {
        let (_turn, mut kq) = start(system);
        let (reader, _writer) = io::pipe().unwrap();
        set(&mut kq, reader.as_raw_fd(), NONE, READ).unwrap();
        CALLS.take();
        assert_eq!((ready(&mut kq), CALLS.take()), (vec![], 1), "{system:?}");
    }
}

#[test]
fn macos_gets_no_timeout_that_it_refuses() {
    let (_turn, mut kq) = start(System::MacOs);
    let (fd, _socket, _peer) = pair();
    set(&mut kq, fd, NONE, WRITE).unwrap();
    assert_eq!(poll(&mut kq, Duration::MAX).unwrap(), [(fd, WRITE)]);
}

#[test]
fn a_device_without_filters_is_ready_only_when_it_is() {
    for system in SYSTEMS {
        let (_turn, mut kq) = start(system);
        let (fd, mut device, mut feed) = plain_device();
        assert_eq!(set(&mut kq, fd, NONE, READ).unwrap(), Watch::Polled, "{system:?}");
        assert_sleeps(&mut kq);
        feed.write_all(b"x").unwrap();
        let mut old = READ;
        for new in [BOTH, WRITE, READ, WRITE, BOTH, READ] {
            set(&mut kq, fd, old, new).unwrap();
            assert_eq!(poll(&mut kq, LONG).unwrap(), [(fd, new)], "{system:?}");
            old = new;
        }
        // The second change undoes the first, with no poll between them.
        set(&mut kq, fd, READ, WRITE).unwrap();
        set(&mut kq, fd, WRITE, READ).unwrap();
        assert_eq!(ready(&mut kq), [(fd, READ)], "{system:?}");
        device.read_exact(&mut [0]).unwrap();
        assert_sleeps(&mut kq);
        feed.write_all(b"x").unwrap();
        kq.del_event(fd, READ).unwrap();
        assert_sleeps(&mut kq);
    }
}

#[test]
fn a_device_that_never_blocks_is_ready() {
    for system in SYSTEMS {
        let (_turn, mut kq) = start(system);
        let zero = File::open("/dev/zero").unwrap();
        let fd = zero.as_raw_fd();
        let always = set(&mut kq, fd, NONE, BOTH).unwrap() == Watch::AlwaysReady;
        assert!(always || poll(&mut kq, LONG).unwrap() == [(fd, BOTH)], "{system:?}");
    }
}

#[test]
fn macos_keeps_devices_to_one_call_a_turn() {
    let (_turn, mut kq) = start(System::MacOs);
    let (fd, _device, _feed) = plain_device();
    assert_eq!(set(&mut kq, fd, NONE, READ).unwrap(), Watch::Polled);
    CALLS.take();
    assert_eq!((ready(&mut kq), CALLS.take()), (vec![], 1));
}

#[test]
fn a_fifo_beyond_fd_setsize_tells_of_its_end() {
    let (_turn, mut kq) = start(System::MacOs);
    let (reader, writer) = fifo();
    let (_, limit) = test_support::limit_descriptors(2000);
    // Under a hard limit of 1,024, the highest number still takes every word of the set.
    let fd = fcntl(&reader, FcntlArg::F_DUPFD_CLOEXEC(limit as RawFd - 1));
    let fd = fd.unwrap();
    // SAFETY: nothing else owns the new descriptor.
    let _copy = unsafe { OwnedFd::from_raw_fd(fd) };
    set(&mut kq, fd, NONE, READ).unwrap();
    assert_sleeps(&mut kq);
    drop(writer);
    assert_eq!(ready(&mut kq), [(fd, READ)]);
}

#[test]
fn a_fifo_or_a_device_that_was_closed_early_spares_the_rest() {
    for system in SYSTEMS {
        let (_turn, mut kq) = start(system);
        let ((closed, _writer), (other, writer)) = (fifo(), fifo());
        let (device, socket, _feed) = plain_device();
        let fds = [closed.as_raw_fd(), device, other.as_raw_fd()];
        fds.iter().for_each(|&fd| _ = set(&mut kq, fd, NONE, READ).unwrap());
        drop((closed, socket, writer));
        assert_eq!(ready(&mut kq), [(fds[2], READ)], "{system:?}");
        kq.del_event(fds[2], READ).unwrap();
        assert_sleeps(&mut kq);
        fds[..2].iter().for_each(|&fd| kq.del_event(fd, READ).unwrap());
    }
}

#[test]
fn an_outer_loop_hears_of_a_fifos_end() {
    let (_turn, mut kq) = start(System::MacOs);
    POLLABLE.set(true);
    let (reader, writer) = fifo();
    let fd = reader.as_raw_fd();
    set(&mut kq, fd, NONE, READ).unwrap();
    let queue = kq.embed_fd().unwrap().as_raw_fd() as usize;
    let is_woken_within = |timeout| {
        let mut set = vec![0; queue / 32 + 1];
        set[queue / 32] = 1 << (queue % 32);
        sys::select([&mut set, &mut []], Some(timeout)).unwrap();
        set[queue / 32] != 0
    };
    // What wakes an outer loop must not cut short a sleep of this one.
    assert_eq!(ready(&mut kq), []);
    assert_sleeps(&mut kq);

    assert_eq!(ready(&mut kq), []);
    let closer = thread::spawn(move || drop(writer));
    assert!(is_woken_within(50 * NAP));
    closer.join().unwrap();
    assert_eq!(ready(&mut kq), [(fd, READ)]);

    let (reader, _writer) = fifo();
    kq.del_event(fd, READ).unwrap();
    set(&mut kq, reader.as_raw_fd(), NONE, READ).unwrap();
    assert_eq!(ready(&mut kq), []);
    kq.del_event(reader.as_raw_fd(), READ).unwrap();
    assert_eq!(ready(&mut kq), []);
    assert!(!is_woken_within(2 * NAP), "it is woken with no FIFO left");
}

#[test]
fn freebsd_and_netbsd_refuse_a_write_filter_on_a_broken_pipe() {
    let errors = SYSTEMS.map(|system| {
        let _turn = alone();
        SYSTEM.set(system);
        let (_, writer) = io::pipe().unwrap();
        answers(&[(writer.as_raw_fd(), EVFILT_WRITE, EV_ADD | EV_RECEIPT)], 1)[0][0].2 as i32
    });
    assert_eq!(errors, [libc::EPIPE, 0, libc::EBADF, 0]);
}
