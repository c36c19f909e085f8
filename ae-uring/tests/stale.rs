//! A stale entry in the inner epoll set must not keep the backend spinning inside one poll.
#![cfg(has_uring)]

mod support;

use std::fs::{self, File};
use std::io::{Read, Seek};
use std::net::{TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use ae_uring::backend::Fired;
use ae_uring::{ApiState, Mask, Uring};
use nix::sys::resource::{Resource, setrlimit};
use support::{isolated, skip};

/// The kernel's description of the process's one ring.
fn ring_info() -> File {
    let is_ring = |fd: &i32| {
        let target = fs::read_link(format!("/proc/self/fd/{fd}"));
        target.is_ok_and(|target| target.to_string_lossy().contains("io_uring"))
    };
    File::open(format!("/proc/self/fdinfo/{}", (0..64).find(is_ring).unwrap())).unwrap()
}

fn submitted_requests(mut info: &File) -> u32 {
    let mut text = String::new();
    info.rewind().and_then(|()| info.read_to_string(&mut text)).unwrap();
    match text.lines().find_map(|line| line.strip_prefix("SqHead:")) {
        Some(count) => count.trim().parse().unwrap(),
        None => skip("this kernel does not say how many requests a ring has taken"),
    }
}

fn watched_listener(uring: &mut Uring) -> TcpListener {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    // SAFETY: the tests close it early on purpose, and no memory depends on it.
    unsafe { uring.add_event(listener.as_raw_fd(), Mask::NONE, Mask::READABLE) }.unwrap();
    listener
}

/// Leaves a ready stale entry whose number another listener has taken, and then calls `prepare`.
fn assert_rests_after(prepare: fn()) {
    let mut uring = Uring::create().unwrap();
    let (info, closed) = (ring_info(), watched_listener(&mut uring));
    let (number, copy) = (closed.as_raw_fd(), closed.try_clone().unwrap());
    drop(closed);
    uring.del_event(number, Mask::READABLE).unwrap();
    let successor = watched_listener(&mut uring);
    assert_eq!(successor.as_raw_fd(), number);
    let _unserved = TcpStream::connect(copy.local_addr().unwrap()).unwrap();
    prepare();

    let mut fired = Fired::default();
    uring.poll(Some(Duration::from_millis(100)), &mut fired).unwrap();
    assert!(fired.is_empty(), "the stale entry fired for the number's new owner");
    let requests = submitted_requests(&info);
    assert!(requests <= 8, "one sleep took {requests} requests");

    drop(info);
    let _client = TcpStream::connect(successor.local_addr().unwrap()).unwrap();
    while fired.is_empty() {
        uring.poll(None, &mut fired).unwrap();
    }
}

#[test]
fn a_stale_entry_is_silent() {
    isolated(|| assert_rests_after(|| {}));
}

#[test]
fn a_stale_entry_is_silent_with_no_descriptor_for_a_new_set() {
    isolated(|| {
        assert_rests_after(|| {
            let lowest_free = File::open("/dev/null").unwrap().as_raw_fd() as u64;
            setrlimit(Resource::RLIMIT_NOFILE, lowest_free, lowest_free).unwrap();
        });
    });
}
