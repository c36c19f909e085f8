//! An episode is one loop from creation to drop: a seeded mix of faults, then a quiet period.

use std::net::SocketAddr;
use std::time::Duration;
use std::{io, thread};

use ae_core::{ApiState, Handle, Next};
use ae_net::Net;

use crate::client::{self, Client};
use crate::download::client::Reader;
use crate::download::server::DownloadServer;
use crate::download::{self, Plan};
use crate::fd_exhaustion::{self, FdExhaustion};
use crate::random::Random;
use crate::server::{Layer, Server};
use crate::state::{Fault, Loop, State};
use crate::turns::{finish, turn, turns_in};
use crate::{counts, fork, racers, tasks, tls};

const QUIET_PERIOD: Duration = Duration::from_millis(60);
/// The most turns that a quiet period may take. A listener that backs off after `EMFILE` takes two
/// turns every 25 ms, whereas a spinning loop takes thousands.
const MAX_QUIET_TURNS: usize = 20;

/// Runs one episode. The seed chooses among the kinds of fault, unless `every_fault` is set.
pub(crate) fn run<B: ApiState>(
    backend: B,
    layer: Layer,
    seed: u64,
    every_fault: bool,
) -> io::Result<()> {
    let mut random = Random(seed);
    let [panics, signals, wakers, forks, exhausts_fds, downloads, spawns, encrypts] =
        [(); 8].map(|()| random.one_in(2) || every_fault);
    let mut el = Loop::with_backend(backend);
    let state = &mut State::new(random.split(), panics);
    let (server, address) = Server::start(&mut el, layer)?;
    let (handle, sender) = (el.handle()?, racers::channel(&mut el)?);
    racers::handle_signals(&mut el)?;
    el.before_sleep(|_, state| state.maybe_panic());
    el.after_sleep(|_, state| {
        fd_exhaustion::lock_out_clients_for_turn();
        state.maybe_panic();
    });

    // Split these generators off even on the bare layer, which does not use them, so that a seed
    // gives both layers the same remaining faults.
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
        state.outstanding += 1;
        threads.push(spawn(state, &handle, move || racers::send_signal_storm(random)));
    }
    for thread in 0..if wakers { 3 } else { 0 } {
        let (count, random) = (random.within(50..400), random.split());
        let (own_handle, sender) = (handle.clone(), sender.clone());
        state.outstanding += 2 * count;
        let race = move || racers::send_messages((thread, count), &own_handle, &sender, random);
        threads.push(spawn(state, &handle, race));
    }
    if spawns {
        tasks::start(&mut el, state, random.within(100..500))?;
    }
    if forks {
        schedule(&mut el, state, random.millis(60), Fault::ForkAndDrop);
        schedule(&mut el, state, random.millis(60), Fault::ForkAndContinue);
    }
    if exhausts_fds {
        schedule(&mut el, state, random.millis(40), Fault::ExhaustDescriptors);
    }

    // No periodic timer wakes the loop here, so a lost wake or event shows up as a hang.
    let (mut exhaustion, mut children) = (None, Vec::new());
    while state.outstanding
        + state.connections()
        + state.due_faults.len()
        + state.tasks.pending.len()
        > 0
    {
        // A child that continues must drop the inherited connections, and `ae-net` cannot do so
        // without the peer noticing, which would disturb the parent. So that kind of fork waits
        // until `ae-net` has no connection.
        let unconnected =
            state.net.is_empty() && state.downloads.is_empty() && el.connection_count() == 0;
        let possible = |&fault: &Fault| fault != Fault::ForkAndContinue || unconnected;
        match state.due_faults.iter().position(possible).map(|index| state.due_faults.remove(index))
        {
            None => turn(&mut el, state),
            Some(Fault::ExhaustDescriptors) => {
                exhaustion = Some(FdExhaustion::begin());
                schedule(&mut el, state, random.millis(40), Fault::RestoreDescriptors);
            }
            Some(Fault::RestoreDescriptors) => exhaustion = None,
            Some(fault) => {
                let Some(child) = fork::fork()? else {
                    drop(exhaustion);
                    if fault == Fault::ForkAndContinue {
                        fork::continue_in_child(&mut el, state, (&servers, layer), &handle)?;
                    }
                    drop((el, handle, sender));
                    fork::exit(0);
                };
                children.push(child);
                counts::FORKS_DROPPING.add(usize::from(fault == Fault::ForkAndDrop));
                counts::FORKS_CONTINUING.add(usize::from(fault == Fault::ForkAndContinue));
            }
        }
    }
    threads.into_iter().for_each(|thread| thread.join().expect("a thread failed"));
    children.into_iter().for_each(fork::Child::expect_success);

    state.injects_panics = false;
    quiet_period(&mut el, state, address, exhausts_fds, &mut random)?;
    counts::FAILED_ACCEPTS.add(state.failed_accepts);

    // Drop the loop in the middle of a reply. The client must not mistake that reply for complete.
    let mut reader = None;
    if let Some((server, last)) = &downloads {
        reader = Some(Reader::request(&server.addresses, last)?);
        while state.downloads.values().all(Option::is_none) {
            turn(&mut el, state);
        }
    }
    // The loop is also dropped with an active echo connection, which must leak nothing.
    let mut last = Client::connect(address, random.size(17), random.split())?;
    while last.send()? {}
    if spawns {
        // Tasks that are queued, running or asleep at the drop must leak nothing either.
        tasks::start(&mut el, state, 100)?;
    }
    turns_in(&mut el, state, random.millis(2));
    drop(el);
    reader.map_or(Ok(()), Reader::finish_after_drop)
}

/// Runs `work` on a new thread. The episode keeps turning the loop until `work` has finished.
fn spawn<B: ApiState>(
    state: &mut State,
    handle: &Handle<State, B>,
    work: impl FnOnce() -> io::Result<()> + Send + 'static,
) -> thread::JoinHandle<()> {
    state.outstanding += 1;
    let handle = handle.clone();
    thread::spawn(move || {
        work().expect("a client's call failed");
        assert!(handle.post(|_, state| state.outstanding -= 1).is_ok());
    })
}

fn schedule<B: ApiState>(el: &mut Loop<B>, state: &mut State, delay: Duration, fault: Fault) {
    state.outstanding += 1;
    el.add_timer(delay, move |_, state, _| {
        // A panic here loses no fault: a timer that panicked is still due, and runs again.
        state.maybe_panic();
        state.outstanding -= 1;
        state.due_faults.push(fault);
        Next::Stop
    });
}

/// Checks that the loop sleeps while it has a silent client, a stalled client and, if
/// `exhausts_fds` is set, a client that it cannot accept.
fn quiet_period<B: ApiState>(
    el: &mut Loop<B>,
    state: &mut State,
    address: SocketAddr,
    exhausts_fds: bool,
    random: &mut Random,
) -> io::Result<()> {
    let mut connect = |len| Client::connect(address, len, random.split());
    let mut clients = vec![connect(100)?, connect(client::LARGE)?];
    counts::STALLS.add(1);
    // These turns also accept and close the clients that were reset while in the backlog. Closing
    // them later would free descriptors, and let the listener accept during the exhaustion.
    turns_in(el, state, QUIET_PERIOD / 2);
    while clients[1].send()? {
        while clients[1].send()? {}
        turns_in(el, state, Duration::from_millis(2));
    }
    clients.push(connect(100)?);
    let exhaustion = exhausts_fds.then(FdExhaustion::begin);

    // Leftover traffic may make one period busy, but a spinning loop makes all five busy.
    let turns = (0..5).map(|_| turns_in(el, state, QUIET_PERIOD)).find(|&n| n <= MAX_QUIET_TURNS);
    counts::QUIET_TURNS.raise_to(turns.expect("the loop spins"));
    drop(exhaustion);
    finish(el, state, clients)
}
