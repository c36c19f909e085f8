//! A driver without a loop. It does only what the effects ask for, and checks the rules as it goes.

use std::io::ErrorKind;
use std::time::Duration;

use ae_core::Time;

use super::kernel::{Kernel, Server};
use super::{Action, Reader, Setup};
use crate::Reason;
use crate::machine::{Close, Effects, Machine, Notice, Origin, Sent, Step};

const READ_SIZE: usize = 16;

/// Returns `len` bytes of a stream whose bytes depend on their offset, so that a gap or a repeat
/// shows.
fn stream(from: usize, len: usize) -> Vec<u8> {
    (from..from + len).map(|at| (at % 251) as u8).collect()
}

pub(super) struct World {
    setup: Setup,
    machine: Machine,
    effects: Effects,
    pub(super) kernel: Kernel,
    server: Server,
    now: Time,
    /// How far the turn has got: the flush, the poll, the timer or the notices.
    phase: usize,
    reader: Reader,
    paused: bool,
    written: usize,
    consumed: usize,
    /// How much of the input `on_data` has been shown.
    offered: usize,
    /// What is left of a reply that `on_drained` feeds.
    unfed: usize,
    user_closed: bool,
    shutting_down: bool,
    /// When the peer was last active, counting only activity that a poll has had the chance to
    /// find.
    peer_active: Time,
    peer_active_unpolled: Time,
    connected_in_time: bool,
    log: Vec<Notice>,
    close: Option<Close>,
    pub(super) reason: Option<Reason>,
}

impl World {
    pub(super) fn new(setup: Setup) -> World {
        let mut machine = Machine::new(setup.policy(), setup.origin, setup.is_unix);
        if setup.origin == Origin::Outgoing && setup.server == Server::Backlogged {
            machine.backlogged();
        }
        let now = Time::default();
        World {
            effects: machine.effects(|| now),
            machine,
            kernel: Kernel::new(setup.completions),
            server: setup.server,
            now,
            phase: 0,
            reader: Reader::All,
            paused: false,
            written: 0,
            consumed: 0,
            offered: 0,
            unfed: 0,
            user_closed: false,
            shutting_down: false,
            peer_active: now,
            peer_active_unpolled: now,
            connected_in_time: false,
            log: Vec::new(),
            close: None,
            reason: None,
            setup,
        }
    }

    pub(super) fn is_holding_input(&self) -> bool {
        self.paused && self.kernel.arrived > self.consumed
    }

    pub(super) fn has_opened(&self) -> bool {
        self.log.contains(&Notice::Open)
    }

    pub(super) fn act(&mut self, action: &Action) {
        let peer_lives = self.has_opened() && !self.kernel.was_reset && self.close.is_none();
        match *action {
            Action::Continue => return self.continue_turn(),
            Action::Wait(ms) => return self.now += Duration::from_millis(ms),
            Action::Server(server) if self.server != Server::Accepting => self.server = server,
            Action::Shortage(short) => self.kernel.short_of_memory = short,
            Action::Reader(reader) => self.reader = reader,
            Action::PeerSends(len) if peer_lives && !self.kernel.peer_ended => {
                self.kernel.arrived += len
            }
            Action::PeerReads(len) if peer_lives && self.kernel.sent > self.kernel.acknowledged => {
                self.kernel.acknowledged = self.kernel.sent.min(self.kernel.acknowledged + len);
                self.peer_active_unpolled = self.now;
            }
            Action::PeerEnds if peer_lives => self.kernel.peer_ended = true,
            Action::PeerResets if peer_lives => self.kernel.reset(),
            // The loop refuses the user's calls on a connection that has closed.
            _ if self.close.is_some() => {}
            Action::Write(len) => _ = self.write(len),
            Action::Feed(len) if self.setup.has_on_drained => {
                self.unfed += len;
                self.feed();
            }
            Action::Pause(paused) => self.set_paused(paused),
            Action::CloseWrite => {
                self.unfed = 0;
                self.machine.close_write();
            }
            Action::Close => {
                (self.user_closed, self.unfed) = (true, 0);
                self.machine.close();
            }
            Action::Abort => self.machine.abort(),
            Action::Shutdown => {
                self.shutting_down = true;
                self.machine.shut_down();
            }
            Action::EndGrace if self.shutting_down => {
                [Step::Flush, Step::Probe].into_iter().for_each(|step| self.take_step(step));
                self.machine.force_close();
            }
            _ => {}
        }
        self.apply();
    }

    fn set_paused(&mut self, paused: bool) {
        self.paused = paused;
        self.machine.set_paused(paused);
    }

    fn write(&mut self, len: usize) -> Option<bool> {
        let flow = self.machine.write(&stream(self.written, len)).ok()?;
        self.written += len;
        Some(flow.is_full())
    }

    fn feed(&mut self) {
        while self.unfed > 0 {
            let len = self.unfed.min(7);
            match self.write(len) {
                Some(full) => {
                    self.unfed -= len;
                    if full {
                        break;
                    }
                }
                None => self.unfed = 0,
            }
        }
    }

    /// Sleeps as a loop would, until the timer is due or for at most `most`, and takes a whole
    /// turn.
    pub(super) fn turn(&mut self, most: Duration) {
        let Effects { flush, notify, wake, .. } = self.effects;
        if !flush && !notify && self.readiness() == [false; 2] {
            self.now = wake.map_or(Time::MAX, |wake| wake.at).clamp(self.now, self.now + most);
        }
        (0..4).for_each(|_| self.continue_turn());
    }

    fn readiness(&self) -> [bool; 2] {
        let writable = match self.machine.is_connecting() {
            true => matches!(self.server, Server::Accepting | Server::Refusing),
            false => self.kernel.is_writable(),
        };
        [
            self.effects.watch_readable && self.kernel.is_readable(),
            self.effects.watch_writable && writable,
        ]
    }

    fn continue_turn(&mut self) {
        self.phase += 1;
        match self.phase % 4 {
            1 if self.effects.flush => {
                while let Some(step) = self.machine.next_step() {
                    self.take_step(step);
                }
            }
            2 => self.poll(),
            3 if self.effects.wake.is_some_and(|wake| wake.at <= self.now) => {
                if let Some(step) = self.machine.step_on_wake(self.now) {
                    self.take_step(step);
                }
                if let Some(Reason::IdleTimeout) = self.machine.time_passed(self.now) {
                    self.check_silence(self.setup.limits.idle_timeout.unwrap());
                }
            }
            0 if self.effects.notify => {
                Notice::ALL.into_iter().for_each(|notice| self.deliver(notice))
            }
            _ => return,
        }
        self.apply();
    }

    fn poll(&mut self) {
        self.kernel.pass_on();
        self.peer_active = self.peer_active.max(self.peer_active_unpolled);
        let [readable, writable] = self.readiness();
        if readable {
            assert_eq!(
                self.offered.max(self.consumed),
                self.kernel.read,
                "rule 6: a read comes first"
            );
            let from = self.kernel.read;
            let result = self.kernel.receive(READ_SIZE);
            self.machine.read_space()[..READ_SIZE].copy_from_slice(&stream(from, READ_SIZE));
            if self.machine.received(result) > 0 {
                self.peer_active = self.now;
                self.offer();
            } else if self.kernel.read > from {
                // A closing connection has discarded the bytes that were just read.
                self.offered = self.kernel.read;
            }
            self.apply();
        }
        match (writable && self.close.is_none(), self.machine.is_connecting(), self.server) {
            (false, ..) => {}
            (_, true, Server::Refusing) => {
                self.machine.connect_failed(ErrorKind::ConnectionRefused.into())
            }
            (_, true, _) => {
                self.connected_in_time = true;
                self.machine.connected();
            }
            (_, false, _) => self.machine.writable(),
        }
    }

    fn take_step(&mut self, step: Step) {
        match step {
            Step::Send => {
                let data: Vec<u8> = self.machine.queue().slices().flatten().copied().collect();
                assert_eq!(data, stream(self.kernel.taken, data.len()));
                self.machine.sent(Sent::of(data.len(), self.kernel.send(data.len())));
            }
            Step::Flush => self.machine.flushed(self.kernel.flush()),
            Step::Probe => self.machine.probed(self.kernel.probe()),
            Step::EndFilter => panic!("there is no filter"),
            Step::End => {
                assert_eq!(self.kernel.sent, self.written, "rule 3: the end follows a cut stream");
                assert_eq!(self.unfed, 0, "rule 5: the end cuts a reply that is being fed");
                self.kernel.end_sent = true;
                self.machine.end_sent();
            }
            Step::Connect if self.server == Server::Backlogged => self.machine.backlogged(),
            Step::Connect => self.machine.connecting(),
        }
    }

    fn deliver(&mut self, notice: Notice) {
        if !self.machine.is_due(notice) {
            return;
        }
        assert!(self.reason.is_none(), "`on_close` is last");
        assert!(self.has_opened() || matches!(notice, Notice::Open | Notice::Close));
        let repeats = matches!(notice, Notice::Drained | Notice::Input);
        assert!(repeats || !self.log.contains(&notice), "{notice:?} comes twice");
        self.log.push(notice);
        match notice {
            Notice::Open => self.machine.open(),
            Notice::Shutdown => self.machine.begin_shutdown(),
            Notice::Drained => {
                self.machine.begin_drained();
                self.apply();
                self.feed();
                self.machine.reply_callback_returned();
            }
            Notice::Input => self.offer(),
            Notice::Read => panic!("there is no filter"),
            Notice::End => {
                assert!(self.kernel.peer_ended, "a cut input seems to end");
                assert_eq!(self.offered, self.kernel.arrived);
                let rest = self.machine.begin_end();
                assert_eq!(*rest, stream(self.consumed, self.kernel.arrived - self.consumed));
                self.consumed = self.kernel.arrived;
                self.machine.reply_callback_returned();
            }
            Notice::Close => {
                let reason = self.machine.take_close_reason();
                self.check_reason(&reason);
                self.reason = Some(reason);
            }
        }
        self.apply();
    }

    fn offer(&mut self) {
        let (mut kept, mut declined) = (self.machine.begin_offer(), false);
        assert!(kept.len() <= self.setup.limits.max_input + READ_SIZE, "rule 6: input grows");
        while !kept.is_empty() && !declined && self.machine.offers_input() {
            assert!(!self.paused && *kept == stream(self.consumed, kept.len()));
            self.offered = self.consumed + kept.len();
            let used = match self.reader {
                Reader::All | Reader::Echo => kept.len(),
                Reader::Frames(len) | Reader::Pausing(len) => len * usize::from(kept.len() >= len),
            };
            match self.reader {
                Reader::Echo => _ = self.write(used),
                Reader::Pausing(_) => self.set_paused(true),
                _ => {}
            }
            self.apply();
            kept.consume(used, &self.setup.pool);
            (self.consumed, declined) = (self.consumed + used, used == 0);
        }
        self.machine.end_offer(kept, declined);
    }

    fn apply(&mut self) {
        let effects = self.machine.effects(|| self.now);
        assert_eq!(effects, self.machine.effects(|| self.now), "asking again changes the effects");
        assert!(
            self.machine.queue().weight() <= self.setup.limits.max_output,
            "rule 6: output grows"
        );
        if self.machine.is_steady() {
            let (flush, wake, close) = (!self.machine.queue().is_empty(), effects.wake, None);
            assert!(wake.is_none() || self.machine.has_timeouts());
            let (watch_readable, watch_writable, notify) = (true, false, false);
            assert_eq!(
                effects,
                Effects { watch_readable, watch_writable, flush, notify, wake, close }
            );
        }
        self.effects = effects;
        if self.is_discarding() {
            self.offered = self.kernel.read;
        }
        if let Some(close) = effects.close {
            self.check_close(close);
            self.close = Some(close);
            self.machine.closed(0);
            self.effects = self.machine.effects(|| self.now);
        }
    }

    fn is_discarding(&self) -> bool {
        self.user_closed || self.shutting_down && !self.setup.has_on_shutdown
    }

    /// Checks rule 7: a connection that does not pause when full keeps reading.
    pub(super) fn obeys_rule_7(&self) -> bool {
        let pauses =
            self.setup.limits.pause_when_full.unwrap_or(self.setup.origin != Origin::Outgoing);
        let over = self.kernel.peer_ended || self.kernel.was_reset || self.close.is_some();
        let excused = pauses || self.paused || over || !self.has_opened();
        excused || self.effects.watch_readable || self.effects.notify
    }

    fn check_close(&self, close: Close) {
        let kernel = &self.kernel;
        let readable = if self.setup.is_unix { kernel.sent } else { kernel.acknowledged };
        match close {
            Close::Clean => assert_eq!((readable, self.unfed), (self.written, 0), "rules 2 and 5"),
            // The transport turns this close into a reset if the backend still holds bytes.
            Close::Unconfirmed => {
                assert_eq!((kernel.taken, self.unfed), (self.written, 0), "rule 3")
            }
            Close::Reset => {}
        }
    }

    fn check_reason(&self, reason: &Reason) {
        assert_eq!(reason.is_clean(), self.close == Some(Close::Clean));
        assert_eq!(self.machine.unsent(), (self.written - self.kernel.taken) as u64);
        match reason {
            Reason::Error(_) if !self.user_closed && !self.shutting_down => {
                assert_eq!(self.offered, self.kernel.arrived, "rule 1: an error hides input");
            }
            Reason::IdleTimeout => self.check_silence(self.setup.limits.idle_timeout.unwrap()),
            Reason::CloseTimeout if !self.shutting_down => {
                self.check_silence(self.setup.limits.close_timeout)
            }
            Reason::ConnectFailed(error) if error.kind() == ErrorKind::TimedOut => {
                assert!(!self.connected_in_time, "rule 4: a connect that succeeded times out");
                assert!(self.now - Time::default() >= self.setup.limits.connect_timeout, "rule 9");
            }
            Reason::ConnectFailed(error) => {
                assert_eq!(error.kind(), ErrorKind::ConnectionRefused, "rule 9")
            }
            _ => {}
        }
    }

    fn check_silence(&self, timeout: Duration) {
        assert!(self.now - self.peer_active >= timeout, "rule 4: an active peer times out");
    }
}
