//! One life of a loop: a seeded mix of faults, then a quiet period.

use std::net::SocketAddr;
use std::time::Duration;
use std::{io, thread};

use ae_core::{ApiState, Handle, Next};
use ae_net::Net;

use crate::client::{self, Client};
use crate::download::client::Reader;
use crate::download::server::DownloadServer;
use crate::download::{self, Plan};
use crate::famine::{self, Famine};
use crate::random::Random;
use crate::server::{Layer, Server};
use crate::state::{Fault, Loop, State};
use crate::turns::{finish, turn, turns_in};
use crate::{counts, fork, racers, tasks, tls};

const QUIET: Duration = Duration::from_millis(60);
/// A resting listener takes two turns every 25 ms. A spin takes thousands.
const MOST_QUIET_TURNS: usize = 20;

/// The seed chooses among the kinds of fault, unless `every_fault` is set.
pub(crate) fn run<B: ApiState>(
    backend: B,
    layer: Layer,
    seed: u64,
    every_fault: bool,
) -> io::Result<()> {
    let mut random = Random(seed);
    let [panics, signals, wakers, forks, starve, downloads, spawns, encrypts] =
        [(); 8].map(|()| random.one_in(2) || every_fault);
    let mut el = Loop::with_backend(backend);
    let state = &mut State::new(random.split(), panics);
    let (server, address) = Server::start(&mut el, layer)?;
    let (handle, sender) = (el.handle()?, racers::channel(&mut el)?);
    racers::handle_signals(&mut el)?;
    el.before_sleep(|_, state| state.maybe_panic());
    el.after_sleep(|_, state| {
        famine::begin_handlers();
        state.maybe_panic();
    });

    // Both layers draw these, so that one seed gives them the same faults otherwise.
    let (for_downloads, for_tls) = (random.split(), random.split());
    let (mut servers, mut threads) = (vec![server], Vec::new());
    let downloads = if downloads && layer == Layer::Net {
        let plan = Plan::new(for_downloads, every_fault);
        let server = DownloadServer::start(&mut el, &plan)?;
        servers.extend(server.listeners.map(Server::Net));
        for each in plan.concurrent {
            let addresses = server.addresses.clone();
            threads.push(spawn(state, &handle, move || download::client::run(&addresses, &each)));
        }
        Some((server, plan.last))
    } else {
        None
    };
    if encrypts && layer == Layer::Net {
        let (listener, address) = tls::listen(&mut el)?;
        servers.push(Server::Net(listener));
        threads.push(spawn(state, &handle, move || tls::churn(address, for_tls)));
    }
    for _ in 0..3 {
        let random = random.split();
        threads.push(spawn(state, &handle, move || client::churn(address, random)));
    }
    if signals {
        let random = random.split();
        state.awaited += 1;
        threads.push(spawn(state, &handle, move || racers::storm(random)));
    }
    for thread in 0..if wakers { 3 } else { 0 } {
        let (count, random) = (random.within(50..400), random.split());
        let (own, sender) = (handle.clone(), sender.clone());
        state.awaited += 2 * count;
        let race = move || racers::race((thread, count), &own, &sender, random);
        threads.push(spawn(state, &handle, race));
    }
    if spawns {
        tasks::start(&mut el, state, random.within(100..500))?;
    }
    if forks {
        schedule(&mut el, state, random.millis(60), Fault::ForkAndDrop);
        schedule(&mut el, state, random.millis(60), Fault::ForkAndGoOn);
    }
    if starve {
        schedule(&mut el, state, random.millis(40), Fault::Famine);
    }

    // No timer ticks here, so a lost wake or event is a hang.
    let (mut famine, mut children) = (None, Vec::new());
    while state.awaited + state.connections() + state.due.len() + state.tasks.pending.len() > 0 {
        // `ae-net` cannot let go of a connection without the peer, and so the parent, noticing.
        let unconnected =
            state.net.is_empty() && state.downloads.is_empty() && el.connection_count() == 0;
        let possible = |&fault: &Fault| fault != Fault::ForkAndGoOn || unconnected;
        match state.due.iter().position(possible).map(|index| state.due.remove(index)) {
            None => turn(&mut el, state),
            Some(Fault::Famine) => {
                famine = Some(Famine::begin());
                schedule(&mut el, state, random.millis(40), Fault::Plenty);
            }
            Some(Fault::Plenty) => famine = None,
            Some(fault) => {
                let Some(child) = fork::fork()? else {
                    drop(famine);
                    if fault == Fault::ForkAndGoOn {
                        fork::go_on(&mut el, state, (&servers, layer), &handle)?;
                    }
                    drop((el, handle, sender));
                    fork::exit(0);
                };
                children.push(child);
                counts::FORKS_DROPPING.add(usize::from(fault == Fault::ForkAndDrop));
                counts::FORKS_GOING_ON.add(usize::from(fault == Fault::ForkAndGoOn));
            }
        }
    }
    threads.into_iter().for_each(|thread| thread.join().expect("a thread failed"));
    children.into_iter().for_each(fork::Child::expect_success);

    state.panicking = false;
    quiet_period(&mut el, state, address, starve, &mut random)?;
    counts::REFUSED_ACCEPTS.add(state.failed_accepts);

    // The loop is dropped in the middle of a reply, which the client must not take for the whole.
    let mut reader = None;
    if let Some((server, last)) = &downloads {
        reader = Some(Reader::request(&server.addresses, last)?);
        while state.downloads.values().all(Option::is_none) {
            turn(&mut el, state);
        }
    }
    // The loop is also dropped with a connection in full flow, which must leak nothing either.
    let mut last = Client::connect(address, random.size(17), random.split())?;
    while last.send()? {}
    if spawns {
        // The same goes for tasks that are queued, running or asleep.
        tasks::start(&mut el, state, 100)?;
    }
    turns_in(&mut el, state, random.millis(2));
    drop(el);
    reader.map_or(Ok(()), Reader::finish_after_drop)
}

/// Runs `work` on a thread, for which the episode waits.
fn spawn<B: ApiState>(
    state: &mut State,
    handle: &Handle<State, B>,
    work: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> thread::JoinHandle<()> {
    state.awaited += 1;
    let handle = handle.clone();
    thread::spawn(move || {
        work().expect("a client's call failed");
        assert!(handle.post(|_, state| state.awaited -= 1).is_ok());
    })
}

fn schedule<B: ApiState>(el: &mut Loop<B>, state: &mut State, delay: Duration, fault: Fault) {
    state.awaited += 1;
    el.add_timer(delay, move |_, state, _| {
        // A timer that panicked is still due.
        state.maybe_panic();
        state.awaited -= 1;
        state.due.push(fault);
        Next::Stop
    });
}

/// The loop must sleep beside a silent client, a stalled one, and one that it cannot accept.
fn quiet_period<B: ApiState>(
    el: &mut Loop<B>,
    state: &mut State,
    address: SocketAddr,
    starve: bool,
    random: &mut Random,
) -> io::Result<()> {
    let mut connect = |len| Client::connect(address, len, random.split());
    let mut clients = vec![connect(100)?, connect(client::LARGE)?];
    counts::STALLS.add(1);
    // This also sees off the clients that were reset in the backlog. Their descriptors would feed
    // the listener during the famine.
    turns_in(el, state, QUIET / 2);
    while clients[1].send()? {
        while clients[1].send()? {}
        turns_in(el, state, Duration::from_millis(2));
    }
    clients.push(connect(100)?);
    let famine = starve.then(Famine::begin);

    // The last of the traffic may fall into one period, but a spin fills them all.
    let turns = (0..5).map(|_| turns_in(el, state, QUIET)).find(|&n| n <= MOST_QUIET_TURNS);
    counts::QUIET_TURNS.raise_to(turns.expect("the loop spins"));
    drop(famine);
    finish(el, state, clients)
}
