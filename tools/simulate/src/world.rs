//! Taking the steps of a case, and ending it.

use std::collections::VecDeque;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{EventLoop, Time, Turn};
use ae_net::sim::{__private as bare, Network};
use ae_net::{Address, Conn, Listener, Net, Service};
use ae_testkit::sim::Sim;

use crate::calls::{self, OnPurpose};
use crate::case::{Act, Call, Callback, Case, Conditions, Ending, Route, Spec, Step, Who};
use crate::link::Link;
use crate::peer::{Peer, Seen};
use crate::records::{Effort, Records};
use crate::session::{self, Session};
use crate::{Layer, judge, program};

pub(crate) type Loop = EventLoop<World, Sim>;
/// A service as a filter's server, and as its client.
pub(crate) type Roles = [Service<World, Sim>; 2];

/// A loop that takes this many turns while no time passes and no byte moves is spinning.
const SPIN_LIMIT: u32 = 5000;
/// Nothing answers at this address.
pub(crate) const SILENT: ([u8; 4], u16) = ([10, 9, 9, 9], 9);

pub(crate) struct World {
    pub(crate) conditions: Conditions,
    pub(crate) network: Network,
    pub(crate) effort: Rc<Effort>,
    pub(crate) services: Vec<(Rc<Spec>, Roles)>,
    /// The TCP listener of each service. All listeners are gone after the first shutdown.
    pub(crate) listeners: Vec<Option<Listener>>,
    pub(crate) links: Vec<Link>,
    pub(crate) armed: VecDeque<(Callback, Vec<Call>)>,
    /// Whether a call of `Net` is running, in which no callback may.
    pub(crate) is_in_a_call: bool,
    /// How many callbacks and nested turns are running.
    pub(crate) depth: usize,
    /// The deadline of each shutdown that has not called `done`.
    pub(crate) shutdowns: Vec<Time>,
    pub(crate) has_shut_down: bool,
    pub(crate) has_panicked: bool,
    pub(crate) has_nested: bool,
    pub(crate) last_shutdown: Time,
    /// Whether the shutdown may have reached the connections that outlast the clients, and since when
    /// it has for sure.
    pub(crate) clients_may_be_done: bool,
    pub(crate) clients_seen_at: Time,
    /// The time after which no timeout can have been extended because the loop was busy.
    pub(crate) punctual_from: Time,
    /// When a callback last began to hold the loop up, and when it ended.
    pub(crate) busy: (Time, Time),
    /// When the last flush ended, and how long handshakes have taken since.
    pub(crate) handshakes: (Time, Duration),
    /// How many times `on_close` has had a key that no other callback had.
    pub(crate) unknown_closes: usize,
    /// How many times `on_accept_error` has said that a listener is full.
    pub(crate) refusals: usize,
    /// The turns, milliseconds and waits since the connections came to rest.
    pub(crate) rest: [u64; 3],
    /// The keys that have been detached, and whose `on_close` has yet to come.
    pub(crate) detached: Vec<Conn>,
    /// The time and the count of consumed bytes, and how many turns have changed neither and moved no byte.
    turns: ((Time, usize), u32),
}

pub(crate) fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub(crate) fn run(case: &Case) {
    let mut el = Loop::with_backend(Sim::new(case.seed));
    let world = &mut World::new(&mut el, case);
    for step in &case.steps {
        take_step(&mut el, world, step);
    }
    let mut idle = Vec::new();
    if case.ending == Ending::DropTheLoop {
        world.armed.clear();
        // The peers go on in a new loop, with the same network.
        let (now, mut next) = (el.now(), Loop::with_backend(Sim::new(case.seed)));
        judge::observe(&el, world);
        idle.extend((0..world.links.len()).filter(|&one| world.links[one].is_idle()));
        drop(el);
        next.backend().control().advance(now - Time::default());
        bare::carry_on(&mut next, &world.network);
        world.links.iter_mut().for_each(|link| link.record.gone_at = Some(now));
        add_hooks(&mut next);
        el = next;
    } else {
        end_connections(&mut el, world, case.ending);
    }
    each_peer(&el, world, &[Act::ReadAll]);
    run_until_idle(&mut el, world);
    let is_reset = idle.iter().any(|&one| world.links[one].peer.seen == Some(Seen::Cut));
    ensure!(!is_reset, "dropping the loop resets a connection that loses nothing");
    judge::at_the_end(world, case.ending);
}

impl World {
    fn new(el: &mut Loop, case: &Case) -> World {
        let (conditions, network) = (case.network, Network::install(el, case.seed));
        network.set_delay(ms(conditions.delay));
        network.set_buffer_size(conditions.buffer);
        network.vanish(SILENT);
        el.set_memory_budget(conditions.budget);
        if conditions.completions {
            bare::imitate_completions(&network);
        }
        let (clock, per_hello) = (el.backend().control().clone(), ms(conditions.hello_time));
        let effort = Rc::new(Effort { clock, per_hello, spent: Default::default() });
        let (mut services, mut listeners) = (Vec::new(), Vec::new());
        for (index, spec) in case.services.iter().enumerate() {
            let pair = program::services(spec, conditions.layer, &effort, index);
            el.listen(listening_address(index, true, 0), pair[0].clone()).unwrap();
            let listener = el.listen(format!("ar:{}", 1 + index), pair[0].clone()).unwrap();
            let is_first =
                el.listener_address(listener).unwrap() == listening_address(index, false, 0);
            ensure!(is_first, "a listener does not take the first address of its name");
            listeners.push(Some(listener));
            services.push((Rc::new(spec.clone()), pair));
        }
        network.set_failure_rate(conditions.failure_rate);
        add_hooks(el);
        World {
            conditions,
            network,
            effort,
            services,
            listeners,
            links: Vec::new(),
            armed: VecDeque::new(),
            is_in_a_call: false,
            depth: 0,
            shutdowns: Vec::new(),
            has_shut_down: false,
            has_panicked: false,
            has_nested: false,
            last_shutdown: Time::default(),
            clients_may_be_done: false,
            clients_seen_at: Time::MAX,
            punctual_from: Time::default(),
            busy: Default::default(),
            handshakes: Default::default(),
            unknown_closes: 0,
            refusals: 0,
            rest: [0; 3],
            detached: Vec::new(),
            turns: Default::default(),
        }
    }

    pub(crate) fn new_session(&self, index: usize, is_client: bool) -> Box<dyn Session> {
        match self.conditions.layer {
            Layer::Records => Box::new(Records::new(is_client, None)),
            Layer::Tls => Box::new(session::tls(is_client, index)),
        }
    }

    /// Adds a link whose peer has no socket yet, and returns its index.
    pub(crate) fn add_link(
        &mut self,
        service: usize,
        route: Option<Route>,
        is_unix: bool,
        now: Time,
    ) -> usize {
        let (index, spec) = (self.links.len(), Rc::clone(&self.services[service].0));
        let session = spec.filtered.then(|| self.new_session(index, route.is_none()));
        let listener = route.is_none().then_some(service);
        let (peer, record) = (Peer::new(index, session), Default::default());
        self.links.push(Link {
            spec,
            route,
            is_unix,
            began: now,
            peer,
            conn: None,
            listener,
            header: None,
            record,
        });
        index
    }
}

/// The address of a service's listener. A TCP listener takes every IP address, and each peer dials
/// one of its own, by which a callback tells the connections apart.
fn listening_address(service: usize, unix: bool, host: u32) -> Address {
    match unix {
        true => Address::Unix(format!("/service/{service}").into()),
        false => (host.to_be_bytes(), 1 + service as u16).into(),
    }
}

fn add_hooks(el: &mut Loop) {
    el.before_sleep(|el, world| _ = serve_peers(el, world));
    // A Unix peer gets its bytes in the flush, with no packet that would wake the loop.
    el.last_before_sleep(|el, world| {
        if serve_peers(el, world) {
            el.call_after(Duration::ZERO, |_, _| {});
        }
        judge::after_flush(el, world);
        let now = (el.now(), world.links.iter().map(|link| link.record.consumed).sum());
        let (since, count) = &mut world.turns;
        (*since, *count) = (now, if *since == now { *count + 1 } else { 0 });
        ensure!(*count < SPIN_LIMIT, "the loop spins");
    });
}

fn serve_peers(el: &Loop, world: &mut World) -> bool {
    let moved = world.links.iter_mut().fold(false, |moved, link| link.peer.serve(el.now()) | moved);
    if moved {
        world.turns.1 = 0;
    }
    judge::observe(el, world);
    moved
}

fn take_step(el: &mut Loop, world: &mut World, step: &Step) {
    world.rest = [0; 3];
    match *step {
        Step::Dial { service, unix } if !world.has_shut_down => {
            let index = world.add_link(service, None, unix, el.now());
            let local = match unix {
                true => Address::Unix(index.to_string().into()),
                false => ([10, 0, 0, 2], 1000 + index as u16).into(),
            };
            let target = listening_address(service, unix, (10 << 24) + index as u32);
            world.links[index].peer.socket = Some(bare::connect(&world.network, local, &target));
        }
        Step::DialWithHeader { service, secure, header, early } if !world.has_shut_down => {
            let (first, second) = (&world.services[service].0, &world.services[secure].0);
            let fits = !first.filtered
                && second.filtered
                && first.has(Callback::Data)
                && second.has(Callback::Data)
                && header <= first.max_input;
            take_step(el, world, &Step::Dial { service, unix: false });
            let index = world.links.len() - 1;
            if fits {
                let session = world.new_session(index, true);
                world.links[index].header = Some((header, secure, early));
                world.links[index].peer.send_header(header, session);
            }
        }
        Step::Peer(index, act) if !world.links.is_empty() => {
            let count = world.links.len();
            let link = &mut world.links[index % count];
            link.record.last_touched = el.now();
            link.peer
                .act(if link.is_unix && act == Act::Vanish { Act::Leave } else { act }, el.now());
        }
        Step::Shortage(time) if world.conditions.failure_rate > 0.0 => {
            bare::set_shortage(&world.network, true);
            el.call_after(ms(time), |_, world| bare::set_shortage(&world.network, false));
            world.punctual_from = world.punctual_from.max(el.now() + ms(time));
        }
        Step::Shortage(_)
        | Step::Dial { .. }
        | Step::DialWithHeader { .. }
        | Step::Peer(..)
        | Step::Call(Call::Panic) => {}
        Step::Call(call) => calls::make(el, world, None, call),
        Step::Arm(callback, ref calls) => world.armed.push_back((callback, calls.clone())),
        Step::Turn => wait(el, world, 0),
        Step::Wait(time) => {
            // Judge often enough to see a timeout that is late by more than it may be.
            for part in (0..time).step_by(100) {
                wait_and_judge(el, world, (time - part).min(100));
            }
        }
    }
}

fn wait_and_judge(el: &mut Loop, world: &mut World, time: u64) {
    let before = el.stats().turns();
    wait(el, world, time);
    judge::while_waiting(el, world, (el.stats().turns() - before, time));
}

/// Takes at least one turn, and more until `time` has passed.
pub(crate) fn wait(el: &mut Loop, world: &mut World, time: u64) {
    let timer = el.call_after(ms(time), |_, _| {});
    while el.timer_deadline(timer).is_ok() {
        let depth = world.depth;
        match catch_unwind(AssertUnwindSafe(|| el.turn(world, Turn::FULL).unwrap())) {
            Err(panic) if !panic.is::<OnPurpose>() => resume_unwind(panic),
            _ => world.depth = depth,
        }
    }
}

fn run_until_idle(el: &mut Loop, world: &mut World) {
    let limit = el.call_in_background(el.now() + ms(3_600_000), |_, _| {
        ensure!(false, "the loop never comes to rest");
    });
    el.run_until_idle(world).unwrap();
    el.cancel_timer(limit).unwrap();
}

fn each_peer(el: &Loop, world: &mut World, acts: &[Act]) {
    for link in &mut world.links {
        link.record.last_touched = el.now();
        acts.iter().for_each(|&act| link.peer.act(act, el.now()));
    }
}

fn each_link(el: &mut Loop, world: &mut World, call: fn(Who) -> Call) {
    (0..world.links.len()).for_each(|index| calls::make(el, world, None, call(Who::Link(index))));
}

fn end_connections(el: &mut Loop, world: &mut World, ending: Ending) {
    let mut limit = 600_000;
    match ending {
        Ending::BothSidesFinish => {
            each_peer(el, world, &[Act::ReadAll, Act::End]);
            each_link(el, world, Call::Resume);
            take_step(el, world, &Step::Wait(1000));
            each_link(el, world, Call::CloseWrite);
        }
        Ending::CloseWhilePeersStall => each_link(el, world, Call::Close),
        Ending::PeersReset => {
            each_peer(el, world, &[Act::Reset]);
            each_link(el, world, Call::Resume);
        }
        Ending::Shutdown(grace) => {
            calls::make(el, world, None, Call::Shutdown(grace));
            limit = grace;
        }
        Ending::DropTheLoop => {}
    }
    // The judge finds a connection that waits for nothing, so wait only while something happens.
    let start = el.now();
    while el.connection_count() > 0
        && el.now() - start < ms(limit)
        && world.links.iter().any(|link| el.now() - link.last_event() < ms(12_000))
    {
        wait_and_judge(el, world, 100 + (el.now() - start).as_millis() as u64 / 4);
    }
    world.armed.clear();
    calls::make(el, world, None, Call::Shutdown(0));
    run_until_idle(el, world);
    ensure!(world.shutdowns.is_empty(), "a shutdown never calls `done`");
    let mut keys = world.links.iter().filter_map(|link| link.conn);
    ensure!(keys.all(|conn| el.unsent(conn).is_err()), "a connection keeps its slot");
    ensure!(el.memory_in_use() == 0, "memory is in use with no connection");
    ensure!(world.detached.is_empty(), "`on_close` does not come after `detach`");
    ensure!(el.connection_count() == 0, "a connection outlives a shutdown");
}
