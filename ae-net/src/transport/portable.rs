//! The stand-in for `linux.rs` on other systems. Each call fails with `Unsupported`, so its caller
//! copies the bytes.

use std::fs::File;
use std::io::{self, ErrorKind};

use socket2::Socket;

use crate::memory::Pipe;

pub(super) const MORE: i32 = 0;

#[derive(Default)]
pub(crate) struct SigpipeGuard(());

pub(super) fn send_file(
    _: &Socket,
    _: &File,
    _: u64,
    _: usize,
    _: &mut SigpipeGuard,
) -> io::Result<usize> {
    Err(ErrorKind::Unsupported.into())
}

pub(super) fn new_pipe() -> io::Result<Pipe> {
    Err(ErrorKind::Unsupported.into())
}

pub(super) fn splice_in(_: &Socket, _: &Pipe) -> io::Result<usize> {
    Err(ErrorKind::Unsupported.into())
}

pub(super) fn splice_out(
    _: &Pipe,
    _: &Socket,
    _: usize,
    _: &mut SigpipeGuard,
) -> io::Result<usize> {
    Err(ErrorKind::Unsupported.into())
}
