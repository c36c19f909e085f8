//! The loop inside tokio, whose reactor is edge-triggered, on each backend that has a descriptor.

use std::io::{self, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use ae_auto::{Auto, EventLoop};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::time::timeout;

const NAP: Duration = Duration::from_millis(20);

/// Runs the loop until it is stopped.
async fn drive<S>(el: &mut EventLoop<S>, state: &mut S) -> io::Result<()> {
    let fd = el.embed_fd()?.as_raw_fd();
    // SAFETY: the loop outlives this function, and keeps its descriptor unless the process forks.
    let fd = unsafe { AsyncFd::register_with_interest(fd, Interest::READABLE) }?;
    loop {
        let limit = el.prepare_sleep(state)?;
        if el.take_stop_request() {
            return Ok(());
        }
        if limit == Some(Duration::ZERO) {
            tokio::task::yield_now().await;
        } else if let Ok(ready) = timeout(limit.unwrap_or(Duration::MAX), fd.readable()).await {
            ready?.clear_ready();
        }
        el.finish_sleep(state)?;
    }
}

/// A timer starts an exchange with a thread, which starts a tokio task, which stops the loop.
async fn exchange(mut el: EventLoop<Vec<u8>>) -> io::Result<()> {
    let (socket, mut peer) = UnixStream::pair()?;
    socket.set_nonblocking(true)?;
    let socket = el.add(socket)?;
    el.call_after(NAP, move |el, _| (&el[socket]).write_all(b"?").unwrap());
    let client = thread::spawn(move || {
        for _ in 0..3 {
            peer.read_exact(&mut [0]).unwrap();
            thread::sleep(NAP);
            peer.write_all(b"ab.").unwrap();
        }
        peer
    });
    let handle = el.handle()?;
    // One byte per call, so that the rest has to be reported without a new edge.
    el.on_readable(socket, move |el, got, _| {
        let mut byte = [0];
        if (&el[socket]).read_exact(&mut byte).is_err() {
            return;
        }
        got.extend(byte);
        if got.len() == 9 {
            let handle = handle.clone();
            tokio::spawn(async move {
                tokio::time::sleep(NAP).await;
                handle.stop().unwrap();
            });
        } else if byte == *b"." {
            (&el[socket]).write_all(b"?").unwrap();
        }
    })?;

    let mut got = Vec::new();
    // The deadline's own wake would mend a lost one, so reaching it is a failure either way.
    let deadline = Duration::from_secs(10);
    let start = el.now();
    let outcome = timeout(deadline, drive(&mut el, &mut got)).await;
    assert!(el.now() - start < deadline, "{} slept through an event", el.backend_name());
    outcome??;
    assert_eq!(got, b"ab.ab.ab.");
    assert!(el.stats().turns() < 100, "{} spun: {:?}", el.backend_name(), el.stats());
    client.join().unwrap();
    Ok(())
}

fn inside_tokio(backend: Auto) -> io::Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(exchange(EventLoop::with_backend(backend)))
}

#[test]
fn the_native_backend_runs_inside_tokio() -> io::Result<()> {
    let name = if cfg!(target_os = "linux") {
        "epoll"
    } else if cfg!(any(target_os = "illumos", target_os = "solaris")) {
        "evport"
    } else {
        "kqueue"
    };
    inside_tokio(Auto::builder().name(name).build()?)
}

#[test]
#[cfg(target_os = "linux")]
fn uring_runs_inside_tokio() -> io::Result<()> {
    match Auto::builder().name("uring").build() {
        Ok(backend) => inside_tokio(backend),
        Err(error) => {
            test_support::skip_refused("uring_runs_inside_tokio", error);
            Ok(())
        }
    }
}
