//! Waiting for the files that kqueue cannot watch, together with the queue itself.
//!
//! `kind.rs` says which files those are. The BSDs wait for them with `poll`. macOS builds `poll` on
//! kqueue's filters, so it has to use `select`.

use std::io;
use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::Fired;
use libc::{POLLIN, POLLNVAL, POLLOUT, pollfd};

use super::changes::direction;
use super::kind::Kind;
use super::sys::{self, EVFILT_READ};

/// The arguments of `poll` and `select`, which are kept so that a warm turn allocates nothing.
#[derive(Default)]
pub(super) struct Fallback {
    /// The first entry is the queue. Each further entry is one direction of a file.
    entries: Vec<pollfd>,
    /// The sets of `select` for reading and for writing, in words of 32 descriptors.
    sets: [Vec<u32>; 2],
}

impl Fallback {
    /// Waits for the queue and for `files`, reports the files that are ready, and returns whether
    /// the queue may have an event. A file that was closed is forgotten, as kqueue would forget it.
    pub(super) fn wait(
        &mut self,
        queue: RawFd,
        files: &mut Vec<(RawFd, i32)>,
        timeout: Option<Duration>,
        fired: &mut Fired,
    ) -> io::Result<bool> {
        loop {
            let entry = |&(fd, filter): &(RawFd, i32)| {
                let events = if filter == EVFILT_READ { POLLIN } else { POLLOUT };
                pollfd { fd, events, revents: 0 }
            };
            self.entries.clear();
            self.entries.extend([(queue, EVFILT_READ)].iter().chain(&*files).map(entry));
            if sys::is_macos() {
                self.select(timeout)?;
            } else {
                self.poll(timeout)?;
            }
            let mut answers = self.entries[1..].iter();
            files.retain(|_| answers.next().is_some_and(|entry| entry.revents & POLLNVAL == 0));
            if files.len() == self.entries.len() - 1 {
                break;
            }
        }
        for (&(fd, filter), entry) in files.iter().zip(&self.entries[1..]) {
            if entry.revents != 0 {
                fired.merge(fd, direction(filter));
            }
        }
        Ok(self.entries[0].revents != 0)
    }

    fn poll(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let count = self.entries.len();
        // OpenBSD builds `poll` on the filters too. Only an entry without events is woken when the
        // reader of a full pipe closes, so each file gets such a second entry.
        if sys::is_openbsd() {
            self.entries.extend_from_within(1..);
            self.entries[count..].iter_mut().for_each(|entry| entry.events = 0);
        }
        sys::poll(&mut self.entries, timeout)?;
        let (entries, hang_ups) = self.entries.split_at_mut(count);
        for (entry, hang_up) in entries[1..].iter_mut().zip(hang_ups) {
            entry.revents |= hang_up.revents;
        }
        self.entries.truncate(count);
        Ok(())
    }

    /// Waits with `select`, and fills in each entry's `revents` as `poll` would.
    fn select(&mut self, timeout: Option<Duration>) -> io::Result<()> {
        let bit_position = |entry: &pollfd| {
            (usize::from(entry.events == POLLOUT), entry.fd as usize / 32, 1 << (entry.fd % 32))
        };
        let words = self.entries.iter().map(|entry| bit_position(entry).1 + 1).max().unwrap_or(0);
        for set in &mut self.sets {
            set.clear();
            set.resize(words, 0);
        }
        for (set, word, bit) in self.entries.iter().map(bit_position) {
            self.sets[set][word] |= bit;
        }
        if let Err(error) = sys::select(self.sets.each_mut().map(|set| &mut set[..]), timeout) {
            // One closed descriptor fails the whole `select`. Find such descriptors and mark them
            // with `POLLNVAL`, as `poll` would.
            let closed = self.entries[1..].iter_mut().filter(|entry| Kind::of(entry.fd).is_err());
            let count = closed.map(|entry| entry.revents = POLLNVAL).count();
            let explained = count > 0 && error.raw_os_error() == Some(libc::EBADF);
            return if explained { Ok(()) } else { Err(error) };
        }
        for entry in &mut self.entries {
            let (set, word, bit) = bit_position(entry);
            entry.revents = if self.sets[set][word] & bit != 0 { entry.events } else { 0 };
        }
        Ok(())
    }
}
