//! The reference model: what a turn may call, and what it must. It makes no system call.

use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::MAX_WAIT;
use ae_core::{Mask, Time, Turn};

use super::clocked::Poll;
use super::script::{SOCKETS, words};

const DIRECTIONS: [Mask; 2] = [Mask::READABLE, Mask::WRITABLE];

#[derive(Default)]
pub(super) struct Model {
    pub(super) files: [Option<File>; SOCKETS],
    /// Every timer that there has been, in order of creation.
    pub(super) timers: Vec<Timer>,
    pub(super) dont_wait: bool,
    handlers_made: usize,
    /// The file handlers that are running, and the turns under way, outermost first.
    running: Vec<usize>,
    turns: Vec<Frame>,
}

#[derive(Default)]
pub(super) struct File {
    pub(super) fd: RawFd,
    pub(super) interest: Mask,
    /// The handler of each of `DIRECTIONS`.
    handlers: [Option<usize>; 2],
    ready: Mask,
    /// The directions that were ready at some time since the last poll.
    was_ready: Mask,
}

pub(super) struct Timer {
    /// `None` once it has ended.
    pub(super) deadline: Option<Time>,
    pub(super) running: bool,
    /// Reset or cancelled since its handler was called, which beats the handler's result.
    overruled: bool,
}

/// A turn under way.
struct Frame {
    flags: Turn,
    began: Time,
    /// The timeout of the poll, if there must be one and it has not been judged.
    poll: Option<Option<Duration>>,
    visits: [Visit; SOCKETS],
    /// The timers that the pass has yet to run, in order, once it has begun.
    due: Option<Vec<usize>>,
    count: usize,
}

/// What one turn has to do with one socket.
#[derive(Clone, Copy, Default)]
struct Visit {
    reported: Mask,
    /// Directions that must be served. One that is switched off even for a moment need not be.
    owed: Mask,
    /// After the first call, the direction that may still follow.
    left: Option<Mask>,
}

impl File {
    /// The directions whose handler passes the test.
    fn served_by(&self, test: impl Fn(usize) -> bool) -> Mask {
        let both = DIRECTIONS.into_iter().zip(self.handlers);
        both.filter(|(_, handler)| handler.is_some_and(&test)).map(|(mask, _)| mask).collect()
    }

    pub(super) fn has_handlers_for(&self, mask: Mask) -> bool {
        self.served_by(|_| true).contains(mask & Mask::BOTH)
    }

    pub(super) fn set_ready(&mut self, ready: Mask) {
        self.ready = ready;
        self.was_ready |= ready;
    }
}

impl Model {
    pub(super) fn open(&mut self, name: usize, fd: RawFd) {
        self.files[name] = Some(File { fd, ..File::default() });
    }

    pub(super) fn close(&mut self, name: usize) {
        self.files[name] = None;
        self.turns.iter_mut().for_each(|turn| turn.visits[name] = Visit::default());
    }

    pub(super) fn set_interest(&mut self, name: usize, interest: Mask) {
        if let Some(file) = &mut self.files[name] {
            file.interest = interest;
            self.turns.iter_mut().for_each(|turn| turn.visits[name].owed &= interest);
        }
    }

    /// Returns the number of the new handler.
    pub(super) fn set_handler(&mut self, name: usize, mask: Mask) -> usize {
        self.handlers_made += 1;
        if let Some(file) = &mut self.files[name] {
            file.interest |= mask;
            for (direction, handler) in DIRECTIONS.into_iter().zip(&mut file.handlers) {
                if mask.contains(direction) {
                    *handler = Some(self.handlers_made);
                }
            }
        }
        // A socket that now has one handler has had its one call.
        for visit in self.turns.iter_mut().map(|turn| &mut turn.visits[name]) {
            if mask.contains(Mask::BOTH) && visit.left.is_some() {
                visit.owed = Mask::NONE;
            }
        }
        self.handlers_made
    }

    /// Returns the number of the new timer.
    pub(super) fn add_timer(&mut self, deadline: Time) -> usize {
        self.timers.push(Timer { deadline: Some(deadline), running: false, overruled: false });
        self.timers.len() - 1
    }

    /// Resets or cancels a timer, and returns whether it was there.
    pub(super) fn move_timer(&mut self, number: usize, deadline: Option<Time>) -> bool {
        self.leave_passes(number);
        let timer = &mut self.timers[number];
        let live = timer.deadline.is_some();
        (timer.deadline, timer.overruled) = (deadline.filter(|_| live), true);
        live
    }

    fn leave_passes(&mut self, number: usize) {
        for due in self.turns.iter_mut().filter_map(|turn| turn.due.as_mut()) {
            due.retain(|&other| other != number);
        }
    }

    /// The timers that wait for their time, in the order that they will run.
    fn armed(&self) -> Vec<(Time, usize)> {
        let waiting = self.timers.iter().enumerate().filter(|(_, timer)| !timer.running);
        let mut armed: Vec<_> = waiting.filter_map(|(n, t)| Some((t.deadline?, n))).collect();
        armed.sort_unstable();
        armed
    }

    fn turn(&mut self) -> &mut Frame {
        self.turns.last_mut().expect("handlers run only in a turn")
    }

    pub(super) fn begin_turn(&mut self, flags: Turn, now: Time) {
        let (timed, hurried) = (flags.contains(Turn::TIME_EVENTS), flags.contains(Turn::DONT_WAIT));
        let watching = self.files.iter().flatten().any(|f| f.interest.intersects(Mask::BOTH));
        let polls = flags.intersects(Turn::ALL_EVENTS) && (watching || timed && !hurried);
        let timeout = if hurried || self.dont_wait {
            Some(Duration::ZERO)
        } else {
            self.armed().first().filter(|_| timed).map(|&(at, _)| (at - now).min(MAX_WAIT))
        };
        let (poll, visits) = (polls.then_some(timeout), Default::default());
        self.turns.push(Frame { flags, began: now, poll, visits, due: None, count: 0 });
    }

    /// Judges the turn's poll, before any step that comes after it.
    pub(super) fn polled(&mut self, Poll { timeout, fired }: Poll, now: Time) {
        let turn = self.turns.last_mut().expect("the loop polls only in a turn");
        let expected = turn.poll.take();
        require!(expected.is_some(), "a turn with nothing to wait for polled");
        require!(expected == Some(timeout), "the timeout was {timeout:?}, not {expected:?}");
        let serves = turn.flags.contains(Turn::FILE_EVENTS);
        let sleep = timeout.filter(|_| fired.is_empty() || !serves).unwrap_or_default();
        let slept = now - turn.began;
        require!(slept == sleep, "the turn slept for {slept:?}, not {sleep:?}");

        let known = |fd| self.files.iter().flatten().any(|file| file.fd == fd);
        require!(fired.iter().all(|&(fd, _)| known(fd)), "the poll reported a removed socket");
        for (name, file) in self.files.iter_mut().enumerate() {
            let Some(file) = file else { continue };
            let watched = file.interest & file.served_by(|h| !self.running.contains(&h));
            let mut entries = fired.iter().filter(|entry| entry.0 == file.fd).map(|entry| entry.1);
            let entry = entries.next();
            require!(entries.next().is_none(), "the poll reported socket {name} twice");
            let (reported, owed) = (entry.unwrap_or_default(), file.ready & watched);
            let (missed, made_up) = (owed - reported, reported - file.was_ready);
            require!(missed.is_empty(), "the poll missed {} on socket {name}", words(missed));
            require!(made_up.is_empty(), "the poll made up {} on socket {name}", words(made_up));
            require!(
                entry.is_none() || reported.intersects(watched),
                "the poll reported {} on socket {name}, which is watched for {}",
                words(reported),
                words(watched)
            );
            file.was_ready = file.ready;
            if serves {
                turn.visits[name] = Visit { reported, owed, left: None };
                turn.count += usize::from(entry.is_some());
            }
        }
    }

    pub(super) fn enter_file_handler(&mut self, name: usize, handler: usize, told: Mask) {
        let turn = self.turns.last_mut().expect("handlers run only in a turn");
        require!(turn.due.is_none(), "socket {name} was served after a timer");
        require!(!self.running.contains(&handler), "socket {name}'s handler was entered again");
        let file = self.files[name].as_ref().expect("the key was found live");
        let visit = &mut turn.visits[name];
        let ready = visit.reported & file.interest;
        require!(told == ready, "socket {name} was told {}, not {}", words(told), words(ready));

        let serves = file.served_by(|other| other == handler);
        require!(serves.intersects(ready), "socket {name}: a replaced or idle handler was called");
        let barrier = file.interest.contains(Mask::BARRIER);
        let first = if barrier { Mask::WRITABLE } else { Mask::READABLE };
        if let Some(left) = visit.left.replace(Mask::NONE) {
            require!(serves == left, "socket {name} had a call too many, or out of order");
        } else if (serves & ready).contains(first) {
            visit.left = Some(Mask::BOTH - first);
        } else {
            require!(!visit.owed.contains(first), "socket {name}: {} comes first", words(first));
        }
        visit.owed -= serves;
        self.running.push(handler);
    }

    pub(super) fn leave_file_handler(&mut self) {
        self.running.pop();
    }

    /// Ends the turn's file events, if they are not over yet, and returns the timers still to run.
    fn pass(&mut self, now: Time) -> &[usize] {
        let armed = self.armed();
        let turn = self.turn();
        require!(turn.poll.is_none(), "the turn did not poll");
        for (name, Visit { owed, .. }) in turn.visits.iter().enumerate() {
            require!(owed.is_empty(), "socket {name} was not served for {}", words(*owed));
        }
        let timed = turn.flags.contains(Turn::TIME_EVENTS);
        let due = armed.into_iter().filter(|&(at, _)| timed && at <= now);
        turn.due.get_or_insert_with(|| due.map(|(_, number)| number).collect())
    }

    pub(super) fn enter_time_handler(&mut self, number: usize, told: Time, now: Time) {
        let next = self.pass(now).first().copied();
        require!(next == Some(number), "timer #{number} ran, and the next one due is {next:?}");
        self.leave_passes(number);
        self.turn().count += 1;
        let timer = &mut self.timers[number];
        require!(timer.deadline == Some(told), "timer #{number} was told the wrong deadline");
        (timer.running, timer.overruled) = (true, false);
    }

    pub(super) fn leave_time_handler(&mut self, number: usize, again: Option<Time>) {
        let timer = &mut self.timers[number];
        timer.running = false;
        if !timer.overruled {
            timer.deadline = again;
        }
    }

    pub(super) fn end_turn(&mut self, count: usize, now: Time) {
        let left = self.pass(now);
        require!(left.is_empty(), "the due timers {left:?}, by order of creation, did not run");
        let expected = self.turn().count;
        require!(count == expected, "the turn returned {count}, not {expected}");
        self.turns.pop();
    }
}
