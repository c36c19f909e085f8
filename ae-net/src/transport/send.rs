//! Sending each kind of segment.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::ops::Range;

use ae_core::{ApiState, EventLoop, Mask};
use socket2::Socket;

use super::gather::read_file;
use super::{SigpipeGuard, SocketWire, sys, zero_copy};
use crate::error::{is_out_of_memory, is_socket_error};
use crate::machine::Sent;
use crate::memory::{Buffer, Pipe, Pool, Queue, Segment};

/// The most segments in one send.
const MAX_SLICES: usize = 1024;
/// How much of a file one `sendfile` is asked to send.
const FILE_CHUNK: u64 = 1 << 20;
/// How much of a file is read at a time where it has to be copied.
const COPY_CHUNK: usize = 128 << 10;
/// The longest vectored send that goes through the backend's completions, which copy the bytes. A
/// longer one is a direct system call.
const MAX_COMPLETION_LEN: usize = 8 << 10;
/// The longest send that is known to have taken nothing if it fails for lack of memory. The BSDs
/// take a longer send in pieces, and report the failure without counting the pieces that succeeded.
/// A send that is no longer than `SO_SNDLOWAT` is a single piece.
const ALL_OR_NOTHING: usize =
    if cfg!(any(target_os = "linux", target_os = "android", target_os = "illumos")) {
        usize::MAX
    } else {
        1024
    };

impl SocketWire {
    /// Makes one call that sends from the front of `queue`, and no more than `most` bytes of
    /// memory.
    #[inline]
    pub(crate) fn send<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        (queue, pool): (&Queue, &Pool),
        most: usize,
        guard: &mut SigpipeGuard,
    ) -> Sent {
        if let Some(data) = queue.as_slice() {
            let data = &data[..data.len().min(most)];
            return match self.completions(el) {
                Some(mut socket) => Sent::of(data.len(), socket.write(data)),
                None => send_bytes(&self.socket, data),
            };
        }
        self.send_segments(el, (queue, pool), most, guard)
    }

    /// Makes one call that sends from the front of `slices`. With `at_once` the bytes bypass the
    /// backend, where they would wait for a poll that may come after the close.
    pub(super) fn send_vectored<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        slices: &[IoSlice<'_>],
        at_once: bool,
    ) -> io::Result<usize> {
        let len = slices.iter().map(|slice| slice.len()).sum();
        if let Some(mut socket) =
            self.completions(el).filter(|_| len <= MAX_COMPLETION_LEN && !at_once)
        {
            return socket.write_vectored(slices);
        }
        // Flush first, so that a direct send does not overtake the bytes that the backend holds.
        self.flush(el)?;
        let result = match slices {
            [only] => self.socket.send_with_flags(only, libc::MSG_NOSIGNAL),
            _ => self.socket.send_vectored_with_flags(slices, libc::MSG_NOSIGNAL),
        };
        forbid_partial_retry(len, ALL_OR_NOTHING, result)
    }

    /// Sends from a queue that is not a single block. It is not inlined, so that a small reply does
    /// not pay for this function's large stack frame.
    #[inline(never)]
    fn send_segments<S, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
        (queue, pool): (&Queue, &Pool),
        most: usize,
        guard: &mut SigpipeGuard,
    ) -> Sent {
        // Flush first, so that a direct send does not overtake the bytes that the backend holds.
        if let Err(error) = self.flush(el) {
            return Sent::of(0, Err(error));
        }
        match queue.segments().next() {
            Some(Segment::File(file, range)) => send_file(&self.socket, file, range, pool, guard),
            Some(Segment::Piped(pipe, len)) => send_piped(&self.socket, pipe, *len, pool, guard),
            // Use a small array if it is enough, because initialising the large one would be
            // wasted.
            _ if queue.slices().nth(16).is_none() => send_slices::<16>(&self.socket, queue, most),
            _ => send_slices::<MAX_SLICES>(&self.socket, queue, most),
        }
    }
}

#[inline]
fn send_bytes(socket: &Socket, data: &[u8]) -> Sent {
    classify_send(data.len(), ALL_OR_NOTHING, socket.send_with_flags(data, libc::MSG_NOSIGNAL))
}

#[inline]
fn classify_send(len: usize, all_or_nothing: usize, result: io::Result<usize>) -> Sent {
    Sent::of(len, forbid_partial_retry(len, all_or_nothing, result))
}

/// Makes an out-of-memory error fatal if the send may have taken some of its bytes. The machine
/// would otherwise retry, and the peer would get those bytes twice.
#[inline]
fn forbid_partial_retry(
    len: usize,
    all_or_nothing: usize,
    result: io::Result<usize>,
) -> io::Result<usize> {
    match result {
        Err(error) if len > all_or_nothing && is_out_of_memory(&error) => {
            let message = format!("a send failed, and may have taken some of its bytes: {error}");
            Err(io::Error::new(ErrorKind::OutOfMemory, message))
        }
        result => result,
    }
}

#[inline(never)]
fn send_slices<const N: usize>(socket: &Socket, queue: &Queue, most: usize) -> Sent {
    let (mut slices, mut count, mut len) = ([IoSlice::new(&[]); N], 0, 0);
    for slice in queue.slices().take(N) {
        slices[count] = IoSlice::new(&slice[..slice.len().min(most - len)]);
        (count, len) = (count + 1, len + slices[count].len());
        if len == most {
            break;
        }
    }
    let file_follows = len < most && matches!(queue.segments().nth(count), Some(Segment::File(..)));
    let flags = libc::MSG_NOSIGNAL | if file_follows { zero_copy::MORE } else { 0 };
    let result = match &slices[..count] {
        [only] => socket.send_with_flags(only, flags),
        slices => socket.send_vectored_with_flags(slices, flags),
    };
    classify_send(len, ALL_OR_NOTHING, result)
}

fn send_file(
    socket: &Socket,
    file: &File,
    range: &Range<u64>,
    pool: &Pool,
    guard: &mut SigpipeGuard,
) -> Sent {
    let len = (range.end - range.start).min(FILE_CHUNK) as usize;
    match zero_copy::send_file(socket, file, range.start, len, guard) {
        Ok(count @ 1..) => return Sent::of(len, Ok(count)),
        // If the socket has room, it is the file that is not ready, as one on FUSE can be.
        Err(error)
            if error.kind() == ErrorKind::WouldBlock && sys::is_ready(socket, Mask::WRITABLE) => {}
        Err(error) if is_socket_error(&error) => return Sent::of(len, Err(error)),
        // Fall back to copying, which either works or shows whether the file or the socket failed.
        _ => {}
    }
    let mut buffer = Buffer::with_capacity(len.min(COPY_CHUNK), pool);
    let chunk = &mut buffer.spare()[..len.min(COPY_CHUNK)];
    let sent = match read_file(file, range.start, chunk) {
        Ok(read) => send_bytes(socket, &chunk[..read]),
        Err(error) => Sent::FileFailed(error),
    };
    buffer.clear(pool);
    sent
}

fn send_piped(
    socket: &Socket,
    pipe: &Pipe,
    len: usize,
    pool: &Pool,
    guard: &mut SigpipeGuard,
) -> Sent {
    match zero_copy::splice_out(pipe, socket, len, guard) {
        Err(error) if !is_socket_error(&error) => {
            let mut buffer = Buffer::with_capacity(len, pool);
            let read = (&pipe.reader).read_exact(&mut buffer.spare()[..len]);
            buffer.advance(len);
            read.map_or_else(Sent::FileFailed, |()| Sent::CopiedFromPipe(buffer))
        }
        result => Sent::of(len, result),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_send_that_may_have_taken_a_part_is_not_tried_again() {
        let is_tried_again = |len, all_or_nothing| {
            let sent = classify_send(
                len,
                all_or_nothing,
                Err(io::Error::from_raw_os_error(libc::ENOBUFS)),
            );
            let Sent::Failed(error) = sent else { panic!("the failure was lost") };
            is_out_of_memory(&error)
        };
        assert!(is_tried_again(1024, 1024) && is_tried_again(100_000, usize::MAX));
        assert!(!is_tried_again(100_000, 1024));
    }
}
