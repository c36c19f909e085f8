//! A backend with completions that has none of the optional methods.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::{Completions, Fired, Watch};
use ae_core::{ApiState, Mask};
use ae_net::Net;

use crate::rig::*;

suite! { ; unfiltered: a_detach_loses_no_input_that_the_backend_cannot_count }

/// Passes on only the methods that every backend must have.
struct Minimal(Box<dyn ApiState>);

impl Minimal {
    fn inner(&mut self) -> &mut dyn Completions {
        self.0.completions().unwrap()
    }
}

impl ApiState for Minimal {
    fn create() -> io::Result<Minimal> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn name(&self) -> &'static str {
        "minimal"
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        // SAFETY: the caller upholds the contract of `add_event`, whose arguments are unchanged.
        unsafe { self.0.add_event(fd, old, new) }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        self.0.del_event(fd, old)
    }

    fn poll(&mut self, timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        self.0.poll(timeout, fired)
    }

    fn completions(&mut self) -> Option<&mut dyn Completions> {
        self.0.completions()?;
        Some(self)
    }
}

impl Completions for Minimal {
    unsafe fn attach(&mut self, fd: RawFd) -> bool {
        // SAFETY: the caller keeps `fd` open.
        unsafe { self.inner().attach(fd) }
    }

    fn detach(&mut self, fd: RawFd) -> io::Result<()> {
        self.inner().detach(fd)
    }

    fn read(&mut self, fd: RawFd, buffer: &mut [u8]) -> io::Result<usize> {
        self.inner().read(fd, buffer)
    }

    fn write(&mut self, fd: RawFd, data: &[u8]) -> io::Result<usize> {
        self.inner().write(fd, data)
    }

    fn flush(&mut self, fd: RawFd) -> io::Result<()> {
        self.inner().flush(fd)
    }
}

fn a_detach_loses_no_input_that_the_backend_cannot_count(rig: Rig) {
    let backend = Minimal(crate::variants::backend(rig.variant).unwrap());
    let mut rig = Rig::new(rig.name, rig.variant, Box::new(backend));
    let (conn, peer) = rig.unix(echo());
    rig.settle();
    say(&peer, b"ahead");
    rig.el.after_sleep(move |el, seen| match seen.first("tried").then(|| el.detach(conn)) {
        Some(Ok(detached)) => _ = el.adopt_detached(detached, echo()).unwrap(),
        Some(Err(error)) => assert_eq!(error.kind(), io::ErrorKind::Unsupported),
        None => {}
    });
    rig.step();
    peer.shutdown(std::net::Shutdown::Write).unwrap();
    assert_eq!(rig.hear_all(&peer), b"ahead");
}
