//! Turning the front of the output queue into slices of memory, for a filter or a simulated socket,
//! which cannot hand a file to the kernel.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice};
use std::os::unix::fs::FileExt;

use crate::machine::Sent;
use crate::memory::{Buffer, Pool, Queue, Segment};

const MAX_SLICES: usize = 32;

/// Calls `send` with up to `most` bytes from the front of `queue`, and with their count.
pub(super) fn gather(
    (queue, pool): (&Queue, &Pool),
    most: usize,
    send: impl FnOnce(&[IoSlice<'_>], usize) -> Sent,
) -> Sent {
    let mut buffer = Buffer::default();
    let (mut slices, mut count, mut len) = ([IoSlice::new(&[]); MAX_SLICES + 1], 0, 0);
    for slice in queue.slices().take(MAX_SLICES) {
        slices[count] = IoSlice::new(&slice[..slice.len().min(most - len)]);
        (count, len) = (count + 1, len + slices[count].len());
        if len == most {
            break;
        }
    }
    let mut unreadable = None;
    if let Some(Segment::File(file, range)) = queue.segments().nth(count).filter(|_| len < most) {
        let wanted = (range.end - range.start).min((most - len) as u64) as usize;
        buffer = Buffer::with_capacity(wanted, pool);
        let chunk = &mut buffer.spare()[..wanted];
        match read_file(file, range.start, chunk) {
            Ok(read) => {
                (slices[count], count, len) = (IoSlice::new(&chunk[..read]), count + 1, len + read)
            }
            Err(error) => unreadable = Some(error),
        }
    }
    debug_assert!(len > 0 || unreadable.is_some(), "only a plain socket is given a pipe");
    // The bytes before an unreadable file are still sent, and the next call reports the failure.
    let sent = match unreadable.filter(|_| len == 0) {
        Some(error) => Sent::FileFailed(error),
        None => send(&slices[..count], len),
    };
    buffer.clear(pool);
    sent
}

/// Reads at least one byte into `chunk` from a file that is being sent, and returns how many.
pub(super) fn read_file(file: &File, offset: u64, chunk: &mut [u8]) -> io::Result<usize> {
    match file.read_at(chunk, offset) {
        Ok(0) => {
            Err(io::Error::new(ErrorKind::UnexpectedEof, "a file shrank while it was being sent"))
        }
        result => result.map_err(|error| {
            io::Error::new(error.kind(), format!("cannot read a file that is being sent: {error}"))
        }),
    }
}
