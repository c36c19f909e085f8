//! Completion I/O against what plain system calls would do, and the backend called directly.
#![cfg(has_uring)]

use std::io::ErrorKind::Unsupported;
use std::io::{self, Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};

use ae_uring::{ApiState, EventLoop, Mask, Turn, Uring};

/// A loop with completion I/O, unless this system has none.
fn completing_loop<S>() -> Option<EventLoop<S>> {
    ae_testkit::__private::forgo_scarce_locked_memory();
    let made = Uring::create().and_then(|mut uring| match uring.completions() {
        Some(_) => Ok(uring),
        None => Err(io::Error::new(Unsupported, "completion I/O needs Linux 6.1")),
    });
    made.map(EventLoop::with_backend).map_err(skip).ok()
}

fn skip(error: io::Error) {
    test_support::skip_refused(module_path!(), error);
}

#[test]
fn only_stream_sockets_are_attached() {
    let Some(mut el) = completing_loop::<()>() else { return };
    let pipe = el.add(io::pipe().unwrap().0).unwrap();
    let datagrams = el.add(UnixDatagram::pair().unwrap().0).unwrap();
    let stream = el.add(UnixStream::pair().unwrap().0).unwrap();
    assert!(!el.attach(pipe).unwrap());
    assert!(!el.attach(datagrams).unwrap());
    assert!(el.attach(stream).unwrap());
}

#[test]
fn a_failed_send_does_not_hide_what_the_peer_sent_before_it_closed() {
    #[derive(Default)]
    struct Seen {
        data: Vec<u8>,
        end: Option<io::ErrorKind>,
    }
    let Some(mut el) = completing_loop::<Seen>() else { return };
    let (socket, mut peer) = UnixStream::pair().unwrap();
    socket.set_nonblocking(true).unwrap();
    // More than one receive buffer holds.
    let farewell = test_support::pattern(10_000);
    peer.write_all(&farewell).unwrap();
    drop(peer);

    let io = el.add(socket).unwrap();
    assert!(el.attach(io).unwrap());
    el.on_readable(io, move |el, seen, _| {
        let mut chunk = [0; 700];
        match el.attached(io).unwrap().read(&mut chunk) {
            Ok(len) => seen.data.extend(&chunk[..len]),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) => seen.end = seen.end.or(Some(error.kind())),
        }
    })
    .unwrap();
    el.attached(io).unwrap().write_all(b"too late").unwrap();

    let mut seen = Seen::default();
    for _ in 0..100 {
        el.turn(&mut seen, Turn::FILE_EVENTS | Turn::DONT_WAIT).unwrap();
    }
    assert_eq!(seen.data.len(), farewell.len());
    assert_eq!((seen.data, seen.end), (farewell, Some(io::ErrorKind::BrokenPipe)));
}

#[test]
fn safe_calls_bear_descriptors_that_were_never_added() {
    let Ok(mut uring) = Uring::create().map_err(skip) else { return };
    for fd in [-1, 0, 1000, i32::MAX] {
        uring.del_event(fd, Mask::BOTH).unwrap();
        if let Some(streams) = uring.completions() {
            assert!(streams.read(fd, &mut [0]).is_err() && streams.write(fd, b"x").is_err());
            assert!(streams.flush(fd).is_err() && streams.detach(fd).is_err());
        }
    }
}
