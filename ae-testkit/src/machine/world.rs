//! Applies each step to both the real loop and the model, and compares the results.

use std::cell::Cell;
use std::mem;

use ae_core::{ApiState, EventLoop, TimerEvent};

use super::clocked::{Clocked, Shared};
use super::model::Model;
use super::script::{SOCKETS, SocketStep, Step, TIMERS, Then, TimerStep};
use crate::support::*;

type Loop = EventLoop<World, Clocked>;

const NO_LIMIT: usize = i32::MAX as usize;

struct World {
    model: Model,
    shared: Rc<Shared>,
    set_size: usize,
    sockets: Vec<Pair>,
    /// Each timer's key, and a token that its handler holds until it is dropped.
    timers: Vec<(TimerId, Rc<()>)>,
    /// The number of the timer that has each name.
    named: [Option<usize>; TIMERS],
}

struct Pair {
    io: Io<Socket>,
    old_io: Option<Io<Socket>>,
    peer: Option<Socket>,
}

/// Runs `script`, and unwinds with the reason if the loop and the model disagree.
pub(super) fn run(backend: Box<dyn ApiState>, script: &[Step]) {
    let shared = Rc::new(Shared { now: Cell::new(Time::from_nanos(0)), poll: Cell::new(None) });
    let el = &mut Loop::with_backend(Clocked(backend, Rc::clone(&shared)));
    let mut world = World {
        model: Model::default(),
        shared,
        set_size: NO_LIMIT,
        sockets: Vec::new(),
        timers: Vec::new(),
        named: [None; TIMERS],
    };
    for name in 0..SOCKETS {
        let (io, peer) = world.open(el, name).expect("there is no set size yet");
        world.sockets.push(Pair { io, old_io: None, peer: Some(peer) });
        world.observe(el, name);
    }
    world.run_steps(el, script);
}

fn expect<T>(step: &Step, result: ae_core::Result<T>, refusal: Option<ErrorKind>) {
    let error = result.err();
    let kind = error.as_ref().map(ae_core::Error::kind);
    require!(kind == refusal, "\"{step}\" gave the error {error:?}, not {refusal:?}");
}

fn stale_unless(live: bool) -> Option<ErrorKind> {
    (!live).then_some(ErrorKind::StaleKey)
}

impl World {
    fn run_steps(&mut self, el: &mut Loop, steps: &[Step]) {
        for step in steps {
            self.step(el, step);
            self.compare(el, step);
        }
    }

    fn step(&mut self, el: &mut Loop, step: &Step) {
        match *step {
            Step::Socket(name, ref what) => self.socket_step(el, step, name, what),
            Step::Timer(name, ref what) => self.timer_step(el, step, name, what),
            Step::Resize(to) => {
                let size = to.map_or(NO_LIMIT, |(n, more)| self.sockets[n].io.fd() as usize + more);
                let fits = self.model.files.iter().flatten().all(|file| (file.fd as usize) < size);
                expect(step, el.resize(size), (!fits).then_some(ErrorKind::InUse));
                if fits {
                    self.set_size = size;
                }
            }
            Step::DontWait(on) => {
                el.set_dont_wait(on);
                self.model.dont_wait = on;
            }
            Step::Advance(by) => self.shared.advance(by),
            Step::Turn(flags) => {
                self.model.begin_turn(flags, el.now());
                let count = el.turn(self, flags);
                require!(count.is_ok(), "the turn failed: {count:?}");
                self.check_pending_poll();
                self.model.end_turn(count.unwrap_or_default(), el.now());
            }
        }
    }

    fn socket_step(&mut self, el: &mut Loop, step: &Step, name: usize, what: &SocketStep) {
        let Pair { io, old_io, ref mut peer } = self.sockets[name];
        let file = self.model.files[name].as_ref();
        let (stale, interest) = (stale_unless(file.is_some()), file.map(|file| file.interest));
        let interest = interest.unwrap_or_default();
        match *what {
            SocketStep::Handle(mask, ref body) => {
                let (handler, mut body) = (self.model.set_handler(name, mask), body.clone());
                let set = el.on_ready(io, mask, move |el, world, event| {
                    world.on_file(el, name, handler, event, &mem::take(&mut body));
                });
                expect(step, set, stale);
            }
            SocketStep::Enable(mask) => {
                self.change_interest(step, name, el.enable(io, mask), interest | mask);
            }
            SocketStep::Disable(mask) => {
                let off = if mask.is_writable() { mask | Mask::BARRIER } else { mask };
                self.change_interest(step, name, el.disable(io, mask), interest - off);
            }
            SocketStep::SetInterest(mask) => {
                self.change_interest(step, name, el.set_interest(io, mask), mask);
            }
            SocketStep::Close | SocketStep::Reopen => {
                expect(step, el.remove(io), stale);
                *peer = None;
                self.model.close(name);
                if matches!(what, SocketStep::Reopen)
                    && let Some((new, peer)) = self.open(el, name)
                {
                    self.sockets[name] = Pair { io: new, old_io: Some(io), peer: Some(peer) };
                }
            }
            SocketStep::UseOldKey => {
                if let Some(old) = old_io {
                    expect(step, el.remove(old), Some(ErrorKind::StaleKey));
                }
            }
            // A write fails if the socket is full or has no peer. Both are valid states for a
            // script, so the error is ignored.
            SocketStep::Send => _ = peer.as_mut().map(|peer| peer.write(b"x")),
            SocketStep::Fill => while el.get(io).is_ok_and(|mut s| s.write(&[0; 4096]).is_ok()) {},
            SocketStep::Drain => el.get(io).into_iter().for_each(drain),
            SocketStep::MakeRoom => peer.iter().for_each(drain),
            SocketStep::HangUp => *peer = None,
        }
        self.observe(el, name);
    }

    fn change_interest(&mut self, step: &Step, name: usize, got: ae_core::Result<()>, to: Mask) {
        let refusal = match &self.model.files[name] {
            Some(file) => (!file.has_handlers_for(to)).then_some(ErrorKind::InvalidInput),
            None => Some(ErrorKind::StaleKey),
        };
        expect(step, got, refusal);
        if refusal.is_none() {
            self.model.set_interest(name, to);
        }
    }

    /// Adds a new socket. Returns its key and its peer, or `None` if it does not fit the set size.
    fn open(&mut self, el: &mut Loop, name: usize) -> Option<(Io<Socket>, Socket)> {
        let (socket, peer) = unix_pair();
        // A small buffer is quick to fill.
        socket.set_send_buffer_size(4096).unwrap();
        let fd = socket.as_raw_fd();
        let added = el.add(socket).map_err(|refused| refused.error().kind());
        let refusal = (fd as usize >= self.set_size).then_some(ErrorKind::OutOfRange);
        require!(added.err() == refusal, "adding socket {name} gave {added:?}, not {refusal:?}");
        let io = added.ok()?;
        self.model.open(name, fd);
        Some((io, peer))
    }

    /// Gives the model a socket's readiness according to `poll(2)`. The model cannot compute
    /// readiness, since buffer limits differ between systems.
    fn observe(&mut self, el: &Loop, name: usize) {
        if let (Some(file), Ok(socket)) =
            (&mut self.model.files[name], el.get(self.sockets[name].io))
        {
            file.set_ready(ae_core::wait(socket, Mask::BOTH, Some(ZERO)).unwrap());
        }
    }

    fn timer_step(&mut self, el: &mut Loop, step: &Step, name: usize, what: &TimerStep) {
        match (what, self.named[name]) {
            (&TimerStep::Add(delay, then, ref body), _) => {
                let number = self.model.add_timer(el.now() + delay);
                let token = Rc::new(());
                let (held, mut body) = (Rc::clone(&token), body.clone());
                let id = el.add_timer(delay, move |el, world, event| {
                    let _held = &held;
                    world.on_time(el, number, event, then, &mem::take(&mut body))
                });
                self.timers.push((id, token));
                self.named[name] = Some(number);
            }
            (TimerStep::Cancel, Some(number)) => {
                let live = self.model.move_timer(number, None);
                expect(step, el.cancel_timer(self.timers[number].0), stale_unless(live));
            }
            (&TimerStep::Reset(delay), Some(number)) => {
                let live = self.model.move_timer(number, Some(el.now() + delay));
                expect(step, el.reset_timer(self.timers[number].0, delay), stale_unless(live));
            }
            (_, None) => {}
        }
    }

    fn check_pending_poll(&mut self) {
        if let Some(poll) = self.shared.poll.take() {
            self.model.check_poll(poll, self.shared.now.get());
        }
    }

    fn on_file(
        &mut self,
        el: &mut Loop,
        name: usize,
        handler: usize,
        event: Event<Socket>,
        body: &[Step],
    ) {
        self.check_pending_poll();
        let live = self.model.files[name].is_some() && event.io() == self.sockets[name].io;
        require!(live, "socket {name}'s handler was called with a stale key");
        self.model.enter_file_handler(name, handler, event.ready());
        self.run_steps(el, body);
        self.model.leave_file_handler();
    }

    fn on_time(
        &mut self,
        el: &mut Loop,
        number: usize,
        event: TimerEvent,
        then: Then,
        body: &[Step],
    ) -> Next {
        self.check_pending_poll();
        require!(event.id() == self.timers[number].0, "timer #{number} was told another's key");
        self.model.enter_time_handler(number, event.deadline(), el.now());
        self.run_steps(el, body);
        let (next, again) = match then {
            Then::Stop => (Next::Stop, None),
            Then::AfterReturn(delay) => (Next::After(delay), Some(el.now() + delay)),
            Then::AfterDeadline(period) => {
                let deadline = event.deadline() + period;
                (Next::At(deadline), Some(deadline))
            }
        };
        self.model.leave_time_handler(number, again);
        next
    }

    /// Compares all of the loop's observable state with the model.
    fn compare(&self, el: &Loop, step: &Step) {
        let Model { files, timers, .. } = &self.model;
        for (name, (pair, file)) in self.sockets.iter().zip(files).enumerate() {
            let (got, due) = (el.interest(pair.io).ok(), file.as_ref().map(|file| file.interest));
            require!(got == due, "after \"{step}\" socket {name} has {got:?}, not {due:?}");
        }
        for (number, ((id, token), timer)) in self.timers.iter().zip(timers).enumerate() {
            let (got, due) = (el.timer_deadline(*id).ok(), timer.deadline);
            require!(got == due, "after \"{step}\" timer #{number} is due {got:?}, not {due:?}");
            require!(
                (Rc::strong_count(token) > 1) == (due.is_some() || timer.running),
                "after \"{step}\" timer #{number}'s handler was dropped early, or not at all"
            );
        }
        let live = timers.iter().filter(|timer| timer.deadline.is_some()).count();
        let got = (el.io_count(), el.timer_count(), el.set_size());
        let due = (files.iter().flatten().count(), live, self.set_size);
        require!(got == due, "after \"{step}\" sockets, timers, set size are {got:?}, not {due:?}");
    }
}
