//! The lookups of one loop's connects: which of them share a call to a resolver, and when a call
//! may start.
//!
//! A call cannot be interrupted, so it counts toward the bounds until it returns, even if nobody
//! waits for it. The loop watches every call while any lookup waits, because the end of any call may
//! make room for another. Otherwise it watches none, so that a call that hangs keeps no loop running.

use std::cell::RefCell;
use std::collections::{BTreeMap, VecDeque};
use std::future::{pending, poll_fn};
use std::net::SocketAddr;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::{Arc, Weak};
use std::task::{Context, Waker};
use std::time::Duration;
use std::{io, mem};

use ae_core::backend::Process;
use ae_core::{ApiState, EventLoop, Time, TimerId};
use ae_task::{TaskError, TaskId, Tasks};

use crate::resolve::{self, Resolve, Resolver};
use crate::sim::Network;

/// The most calls that one resolver has for one host.
const PER_HOST: usize = 4;
/// The most calls that one resolver has. The second half is kept for hosts that have no call.
const PER_RESOLVER: usize = 64;
/// The most calls that the services' own resolvers have together. The second half is kept for
/// resolvers that have no call.
const ALL_OWN: usize = 256;
/// A lookup that joins a call this soon after its start is as well served as by a call of its own.
const FRESH: Duration = Duration::from_millis(100);

type Found = io::Result<VecDeque<SocketAddr>>;
type Outcome = Result<Found, TaskError>;
type Done<S, B> = Box<dyn FnOnce(&mut EventLoop<S, B>, Found)>;
/// Lookups by their serials, so the first is the oldest.
type Waiters<S, B> = BTreeMap<u64, Waiter<S, B>>;

/// Returns a service's `own` resolver, or else that of the network that the loop uses.
pub(crate) fn resolver<S: 'static, B: ApiState>(
    el: &EventLoop<S, B>,
    own: Option<&Resolver>,
) -> Resolver {
    match (own, Network::of(el)) {
        (Some(own), _) => Arc::clone(own),
        (None, Some(_)) => Arc::new(Network::resolver),
        (None, None) => Arc::new(resolve::system_resolver),
    }
}

/// One connect's wait for the addresses of a host name.
pub(crate) struct Lookup {
    query: Query,
    serial: u64,
}

impl Lookup {
    /// Begins a lookup. `done` is called in a later turn, and never inside `start` or `cancel`.
    pub(crate) fn start<S: 'static, B: ApiState>(
        el: &mut EventLoop<S, B>,
        own: Option<&Resolver>,
        (host, port): (&str, u16),
        done: impl FnOnce(&mut EventLoop<S, B>, Found) + 'static,
    ) -> io::Result<Lookup> {
        let query = Query {
            resolver: own.map(|own| Arc::as_ptr(own).addr()),
            host: host.into(),
            port: if own.is_some() { port } else { 0 },
        };
        let waiter = Waiter { port: own.is_none().then_some(port), done: Box::new(done) };
        let resolver = resolver(el, own);
        Table::with(el, |table, el| {
            let lookup = Lookup { query, serial: table.next_serial() };
            let joined = table.join(el, &lookup, resolver, waiter);
            joined.inspect_err(|_| table.leave(el, &lookup))?;
            Ok(lookup)
        })
    }

    /// Stops waiting. This does nothing once the lookup has its answer.
    pub(crate) fn cancel<S: 'static, B: ApiState>(self, el: &mut EventLoop<S, B>) {
        Table::with(el, |table, el| table.leave(el, &self));
    }
}

/// What a resolver is asked. Lookups with equal queries share a call.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
struct Query {
    /// The address in memory of a service's own resolver, or `None` for the system's.
    resolver: Option<usize>,
    host: Rc<str>,
    /// This is 0 for the system's resolver, whose addresses are the same for every port.
    port: u16,
}

struct Waiter<S, B> {
    /// The port to put in the addresses, if the query left it out.
    port: Option<u16>,
    done: Done<S, B>,
}

/// The lookups that wait for the answer to one query. There is at least one.
struct Group<S, B> {
    resolver: Resolver,
    waiters: Waiters<S, B>,
    /// The serial and the start of the latest call that was made for this group.
    call: Option<(u64, Time)>,
    /// The serial of the last lookup that joined while that call was [fresh](FRESH).
    last_early: u64,
}

impl<S, B> Group<S, B> {
    /// Returns the latest call, unless all its early lookups have left. It may then hang for good,
    /// so the lookups that came later need a new one.
    fn trusted_call(&self) -> Option<(u64, Time)> {
        self.call.filter(|_| self.waiters.range(..=self.last_early).next().is_some())
    }
}

/// A call to a resolver that is not known to have returned.
struct Call {
    serial: u64,
    query: Query,
    /// This keeps another resolver from getting the address in `query`.
    _resolver: Weak<Resolve>,
    runner: Runner,
}

/// What runs a call, with the task or the timer that reports its end while the call is watched.
enum Runner {
    Thread(Rc<RefCell<Pin<Box<dyn Future<Output = Outcome>>>>>, Option<TaskId>),
    /// On the simulated network, the resolver is called at this time.
    Simulated(Time, Option<TimerId>),
}

impl Call {
    fn watch<S: 'static, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        let serial = self.serial;
        match &mut self.runner {
            Runner::Thread(thread, task) => {
                let thread = Rc::clone(thread);
                let end = poll_fn(move |context| thread.borrow_mut().as_mut().poll(context));
                *task = Some(el.spawn(end, move |el, _, outcome| match outcome {
                    Ok(outcome) => finish(el, serial, Some(outcome)),
                    Err(lost_in_fork) => {
                        let waiters = Table::with(el, |table, _| mem::take(&mut table.inherited));
                        answer(el, waiters, &Err(lost_in_fork));
                    }
                })?);
            }
            Runner::Simulated(end, timer) => {
                let (query, delay) = (self.query.clone(), *end - el.now());
                *timer = Some(el.call_after(delay, move |el, _| {
                    let resolver = Table::with(el, |table, _| {
                        table.groups.get(&query).map(|group| Arc::clone(&group.resolver))
                    });
                    let found = resolver.map(|one| resolve::look_up(&one, &query.host, query.port));
                    finish(el, serial, found.map(Ok));
                }));
            }
        }
        Ok(())
    }

    fn unwatch<S: 'static, B: ApiState>(&mut self, el: &mut EventLoop<S, B>) {
        match &mut self.runner {
            Runner::Thread(_, task) => _ = task.take().map(|task| el.cancel_task(task)),
            Runner::Simulated(_, timer) => _ = timer.take().map(|timer| el.cancel_timer(timer)),
        }
    }

    /// Whether a call that is not watched has returned. If so, its answer is dropped.
    fn has_returned(&self, now: Time) -> bool {
        match &self.runner {
            Runner::Thread(thread, _) => {
                let context = &mut Context::from_waker(Waker::noop());
                thread.borrow_mut().as_mut().poll(context).is_ready()
            }
            Runner::Simulated(end, _) => *end <= now,
        }
    }
}

struct Table<S, B> {
    groups: BTreeMap<Query, Group<S, B>>,
    calls: Vec<Call>,
    /// The process that has the calls' threads.
    process: Option<Process>,
    /// In a forked child, the lookups that were waiting at the fork. They fail when `ae-task` reports
    /// that the tasks which watched their calls are lost.
    inherited: Waiters<S, B>,
    last_serial: u64,
}

impl<S: 'static, B: ApiState> Table<S, B> {
    /// Lends the loop's table. Every use starts here, so this is where a fork is detected.
    fn with<T>(
        el: &mut EventLoop<S, B>,
        change: impl FnOnce(&mut Self, &mut EventLoop<S, B>) -> T,
    ) -> T {
        let table = el.extension::<Rc<RefCell<Self>>>().cloned().unwrap_or_else(|| {
            let (groups, calls, process, inherited, last_serial) = Default::default();
            let table = Table { groups, calls, process, inherited, last_serial };
            let table = Rc::new(RefCell::new(table));
            el.set_extension(Rc::clone(&table));
            table
        });
        let table = &mut *table.borrow_mut();
        if table.process.take_if(|process| !process.is_current()).is_some() {
            table.calls.clear();
            let waiters = table.take_waiters();
            table.inherited.extend(waiters);
        }
        change(table, el)
    }

    fn next_serial(&mut self) -> u64 {
        self.last_serial += 1;
        self.last_serial
    }

    fn take_waiters(&mut self) -> Waiters<S, B> {
        mem::take(&mut self.groups).into_values().flat_map(|group| group.waiters).collect()
    }

    fn join(
        &mut self,
        el: &mut EventLoop<S, B>,
        Lookup { query, serial }: &Lookup,
        resolver: Resolver,
        waiter: Waiter<S, B>,
    ) -> io::Result<()> {
        if self.groups.is_empty() {
            self.calls.retain(|call| !call.has_returned(el.now()));
            self.calls.iter_mut().try_for_each(|call| call.watch(el))?;
        }
        let empty = Group { resolver, waiters: Waiters::new(), call: None, last_early: 0 };
        let group = self.groups.entry(query.clone()).or_insert(empty);
        group.waiters.insert(*serial, waiter);
        if group.trusted_call().is_some_and(|(_, start)| el.now() < start + FRESH) {
            group.last_early = *serial;
        }
        self.call_if_due(el, query).map(drop)
    }

    fn leave(&mut self, el: &mut EventLoop<S, B>, Lookup { query, serial }: &Lookup) {
        self.inherited.remove(serial);
        if let Some(group) = self.groups.get_mut(query) {
            group.waiters.remove(serial);
            if group.waiters.is_empty() {
                self.groups.remove(query);
            } else {
                // This fails only if no call is under way, and then no lookup is left waiting.
                _ = self.call_if_due(el, query);
            }
        }
        self.unwatch_if_idle(el);
    }

    fn unwatch_if_idle(&mut self, el: &mut EventLoop<S, B>) {
        if self.groups.is_empty() {
            self.calls.iter_mut().for_each(|call| call.unwatch(el));
        }
    }

    /// Returns a test of whether the bounds allow another call for a query.
    fn room(&self) -> impl Fn(&Query) -> bool {
        let mut hosts = BTreeMap::<_, Vec<&str>>::new();
        for Call { query, .. } in &self.calls {
            hosts.entry(query.resolver).or_default().push(&query.host);
        }
        let own = self.calls.len() - hosts.get(&None).map_or(0, Vec::len);
        move |query| {
            let hosts = hosts.get(&query.resolver).map_or(&[][..], Vec::as_slice);
            let most_own = if hosts.is_empty() { ALL_OWN } else { ALL_OWN / 2 };
            (query.resolver.is_none() || own < most_own)
                && hosts.len() < PER_RESOLVER
                && match hosts.iter().filter(|&&host| *host == *query.host).count() {
                    0 => true,
                    calls => calls < PER_HOST && hosts.len() < PER_RESOLVER / 2,
                }
        }
    }

    /// Starts a call for the group of `query` if it needs one and there is room, and returns whether
    /// it did. If the system refuses the call, the group waits for the end of another. The refusal is
    /// an error only if there is no other.
    fn call_if_due(&mut self, el: &mut EventLoop<S, B>, query: &Query) -> io::Result<bool> {
        if self.groups[query].trusted_call().is_some() || !self.room()(query) {
            return Ok(false);
        }
        match self.start_call(el, query) {
            Err(error) if self.calls.is_empty() => Err(error),
            started => Ok(started.is_ok()),
        }
    }

    fn start_call(&mut self, el: &mut EventLoop<S, B>, query: &Query) -> io::Result<()> {
        let serial = self.next_serial();
        let group = self.groups.get_mut(query).expect("a call is made for a group");
        let runner = match Network::of(el) {
            Some(network) => Runner::Simulated(el.now() + network.lookup_delay(), None),
            None => {
                self.process = Some(Process::current()?);
                Runner::Thread(Rc::new(RefCell::new(Box::pin(pending()))), None)
            }
        };
        let _resolver = Arc::downgrade(&group.resolver);
        let mut call = Call { serial, query: query.clone(), _resolver, runner };
        // The watch comes first, because a thread cannot be taken back if the watch fails.
        call.watch(el)?;
        if let Runner::Thread(thread, _) = &call.runner {
            let (resolver, host) = (Arc::clone(&group.resolver), query.host.to_string());
            let (thread, port) = (Rc::clone(thread), query.port);
            let started = ae_task::spawn_thread(move || resolve::look_up(&resolver, &host, port));
            *thread.borrow_mut() = Box::pin(started.inspect_err(|_| call.unwatch(el))?);
        }
        (group.call, group.last_early) = (Some((serial, el.now())), serial);
        self.calls.push(call);
        Ok(())
    }

    /// Starts calls for as long as there is room, beginning with the lookup that has waited longest.
    fn fill(&mut self, el: &mut EventLoop<S, B>) -> io::Result<()> {
        while let Some(query) = self.next_in_line()
            && self.call_if_due(el, &query)?
        {}
        Ok(())
    }

    fn next_in_line(&self) -> Option<Query> {
        let (has_room, mut next) = (self.room(), None);
        for (query, group) in &self.groups {
            let oldest = group.waiters.keys().next();
            if next.is_none_or(|(_, best)| oldest < best)
                && has_room(query)
                && group.trusted_call().is_none()
            {
                next = Some((query, oldest));
            }
        }
        next.map(|(query, _)| query.clone())
    }

    /// Removes a call that has returned, and the lookups that it answers. Addresses from any call
    /// serve them. A failure counts only if they trust the call, and otherwise they get a new one.
    fn end_call(&mut self, serial: u64, has_addresses: bool) -> Option<Waiters<S, B>> {
        let index = self.calls.iter().position(|call| call.serial == serial)?;
        let query = self.calls.remove(index).query;
        let is_trusted = self.groups.get(&query)?.trusted_call().is_some_and(|one| one.0 == serial);
        (has_addresses || is_trusted).then(|| self.groups.remove(&query))?.map(|one| one.waiters)
    }
}

/// Acts on the end of a call. A simulated call that nobody waits for has no outcome.
fn finish<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    serial: u64,
    outcome: Option<Outcome>,
) {
    let (answered, refused) = Table::with(el, |table, el| {
        let answered = table.end_call(serial, matches!(outcome, Some(Ok(Ok(_)))));
        let refused = table.fill(el).err().map(|error| (table.take_waiters(), Ok(Err(error))));
        table.unwatch_if_idle(el);
        (answered, refused)
    });
    for (waiters, outcome) in answered.zip(outcome).into_iter().chain(refused) {
        answer(el, waiters, &outcome);
    }
}

/// Gives each of the `waiters` its own copy of `outcome`.
fn answer<S, B>(el: &mut EventLoop<S, B>, waiters: Waiters<S, B>, outcome: &Outcome) {
    for Waiter { port, done } in waiters.into_values() {
        let with_port = |mut address: SocketAddr| {
            if let Some(port) = port {
                address.set_port(port);
            }
            address
        };
        let found = match outcome {
            Ok(Ok(addresses)) => Ok(addresses.iter().copied().map(with_port).collect()),
            Ok(Err(error)) => Err(io::Error::new(error.kind(), error.to_string())),
            Err(error) => Err(error.clone().into()),
        };
        done(el, found);
    }
}
