//! The reference model: which handlers a turn may call, and which it must. It makes no system call.

use std::os::fd::RawFd;
use std::time::Duration;

use ae_core::backend::MAX_WAIT;
use ae_core::{Mask, Time, Turn};

use super::clocked::Poll;
use super::script::{SOCKETS, mask_names};

const DIRECTIONS: [Mask; 2] = [Mask::READABLE, Mask::WRITABLE];

#[derive(Default)]
pub(super) struct Model {
    pub(super) files: [Option<File>; SOCKETS],
    /// Every timer created so far, including those that have ended, in order of creation.
    pub(super) timers: Vec<Timer>,
    pub(super) dont_wait: bool,
    handlers_made: usize,
    /// The numbers of the file handlers that are running, outermost first.
    running: Vec<usize>,
    /// The turns in progress, outermost first.
    turns: Vec<TurnFrame>,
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
    /// The deadline, or `None` once the timer has ended.
    pub(super) deadline: Option<Time>,
    pub(super) running: bool,
    /// Whether the timer was reset or cancelled since its handler was called. If so, the handler's
    /// result is ignored.
    result_overridden: bool,
}

/// A turn in progress.
struct TurnFrame {
    flags: Turn,
    began: Time,
    /// The timeout that the turn's poll must have. `None` if the turn must not poll, or once its
    /// poll has been checked.
    poll: Option<Option<Duration>>,
    dispatches: [Dispatch; SOCKETS],
    /// The timers that the timer pass has yet to run, in order. `None` until the pass begins.
    due: Option<Vec<usize>>,
    count: usize,
}

/// The state of one socket's dispatch within one turn.
#[derive(Clone, Copy, Default)]
struct Dispatch {
    reported: Mask,
    /// Directions whose handler must still be called. A direction that is disabled even for a
    /// moment is no longer required.
    required: Mask,
    /// The direction whose handler may still be called. `None` until the socket's first call.
    left: Option<Mask>,
}

impl File {
    /// Returns the directions whose handler's number satisfies `test`.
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
        self.turns.iter_mut().for_each(|turn| turn.dispatches[name] = Dispatch::default());
    }

    pub(super) fn set_interest(&mut self, name: usize, interest: Mask) {
        if let Some(file) = &mut self.files[name] {
            file.interest = interest;
            self.turns.iter_mut().for_each(|turn| turn.dispatches[name].required &= interest);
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
        // One handler for both directions is called once per turn. So if the socket has already had
        // a call in a turn, that turn requires no other.
        for dispatch in self.turns.iter_mut().map(|turn| &mut turn.dispatches[name]) {
            if mask.contains(Mask::BOTH) && dispatch.left.is_some() {
                dispatch.required = Mask::NONE;
            }
        }
        self.handlers_made
    }

    /// Returns the number of the new timer.
    pub(super) fn add_timer(&mut self, deadline: Time) -> usize {
        self.timers.push(Timer {
            deadline: Some(deadline),
            running: false,
            result_overridden: false,
        });
        self.timers.len() - 1
    }

    /// Resets a timer, or cancels it if `deadline` is `None`. Returns whether the timer was live.
    pub(super) fn move_timer(&mut self, number: usize, deadline: Option<Time>) -> bool {
        self.remove_from_timer_passes(number);
        let timer = &mut self.timers[number];
        let live = timer.deadline.is_some();
        (timer.deadline, timer.result_overridden) = (deadline.filter(|_| live), true);
        live
    }

    fn remove_from_timer_passes(&mut self, number: usize) {
        for due in self.turns.iter_mut().filter_map(|turn| turn.due.as_mut()) {
            due.retain(|&other| other != number);
        }
    }

    /// Returns the deadline and number of each live timer that is not running, in firing order.
    fn armed(&self) -> Vec<(Time, usize)> {
        let waiting = self.timers.iter().enumerate().filter(|(_, timer)| !timer.running);
        let mut armed: Vec<_> = waiting.filter_map(|(n, t)| Some((t.deadline?, n))).collect();
        armed.sort_unstable();
        armed
    }

    fn turn(&mut self) -> &mut TurnFrame {
        self.turns.last_mut().expect("handlers run only in a turn")
    }

    pub(super) fn begin_turn(&mut self, flags: Turn, now: Time) {
        let (timed, dont_wait) =
            (flags.contains(Turn::TIME_EVENTS), flags.contains(Turn::DONT_WAIT));
        let watching = self.files.iter().flatten().any(|f| f.interest.intersects(Mask::BOTH));
        let polls = flags.intersects(Turn::ALL_EVENTS) && (watching || timed && !dont_wait);
        let timeout = if dont_wait || self.dont_wait {
            Some(Duration::ZERO)
        } else {
            self.armed().first().filter(|_| timed).map(|&(at, _)| (at - now).min(MAX_WAIT))
        };
        let (poll, dispatches) = (polls.then_some(timeout), Default::default());
        self.turns.push(TurnFrame { flags, began: now, poll, dispatches, due: None, count: 0 });
    }

    /// Checks the turn's poll. This must be called before any step that follows the poll.
    pub(super) fn check_poll(&mut self, Poll { timeout, fired }: Poll, now: Time) {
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
            let (reported, required) = (entry.unwrap_or_default(), file.ready & watched);
            let (missed, spurious) = (required - reported, reported - file.was_ready);
            require!(missed.is_empty(), "the poll missed {} on socket {name}", mask_names(missed));
            require!(
                spurious.is_empty(),
                "the poll made up {} on socket {name}",
                mask_names(spurious)
            );
            require!(
                entry.is_none() || reported.intersects(watched),
                "the poll reported {} on socket {name}, which is watched for {}",
                mask_names(reported),
                mask_names(watched)
            );
            file.was_ready = file.ready;
            if serves {
                turn.dispatches[name] = Dispatch { reported, required, left: None };
                turn.count += usize::from(entry.is_some());
            }
        }
    }

    pub(super) fn enter_file_handler(&mut self, name: usize, handler: usize, given: Mask) {
        let turn = self.turns.last_mut().expect("handlers run only in a turn");
        require!(turn.due.is_none(), "socket {name} was served after a timer");
        require!(!self.running.contains(&handler), "socket {name}'s handler was entered again");
        let file = self.files[name].as_ref().expect("the key was found live");
        let dispatch = &mut turn.dispatches[name];
        let ready = dispatch.reported & file.interest;
        require!(
            given == ready,
            "socket {name} was told {}, not {}",
            mask_names(given),
            mask_names(ready)
        );

        let serves = file.served_by(|other| other == handler);
        require!(serves.intersects(ready), "socket {name}: a replaced or idle handler was called");
        let barrier = file.interest.contains(Mask::BARRIER);
        let first = if barrier { Mask::WRITABLE } else { Mask::READABLE };
        if let Some(left) = dispatch.left.replace(Mask::NONE) {
            require!(serves == left, "socket {name} had a call too many, or out of order");
        } else if (serves & ready).contains(first) {
            dispatch.left = Some(Mask::BOTH - first);
        } else {
            require!(
                !dispatch.required.contains(first),
                "socket {name}: {} comes first",
                mask_names(first)
            );
        }
        dispatch.required -= serves;
        self.running.push(handler);
    }

    pub(super) fn leave_file_handler(&mut self) {
        self.running.pop();
    }

    /// Starts the turn's timer pass unless it has begun, and checks that the file events are
    /// complete. Returns the timers still to run.
    fn timer_pass(&mut self, now: Time) -> &[usize] {
        let armed = self.armed();
        let turn = self.turn();
        require!(turn.poll.is_none(), "the turn did not poll");
        for (name, Dispatch { required, .. }) in turn.dispatches.iter().enumerate() {
            require!(
                required.is_empty(),
                "socket {name} was not served for {}",
                mask_names(*required)
            );
        }
        let timed = turn.flags.contains(Turn::TIME_EVENTS);
        let due = armed.into_iter().filter(|&(at, _)| timed && at <= now);
        turn.due.get_or_insert_with(|| due.map(|(_, number)| number).collect())
    }

    pub(super) fn enter_time_handler(&mut self, number: usize, given: Time, now: Time) {
        let next = self.timer_pass(now).first().copied();
        require!(next == Some(number), "timer #{number} ran, and the next one due is {next:?}");
        self.remove_from_timer_passes(number);
        self.turn().count += 1;
        let timer = &mut self.timers[number];
        require!(timer.deadline == Some(given), "timer #{number} was told the wrong deadline");
        (timer.running, timer.result_overridden) = (true, false);
    }

    pub(super) fn leave_time_handler(&mut self, number: usize, again: Option<Time>) {
        let timer = &mut self.timers[number];
        timer.running = false;
        if !timer.result_overridden {
            timer.deadline = again;
        }
    }

    pub(super) fn end_turn(&mut self, count: usize, now: Time) {
        let left = self.timer_pass(now);
        require!(left.is_empty(), "the due timers {left:?}, by order of creation, did not run");
        let expected = self.turn().count;
        require!(count == expected, "the turn returned {count}, not {expected}");
        self.turns.pop();
    }
}
