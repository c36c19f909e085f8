//! The rules of connections, as invariants of the machine over random orders of every event.

mod kernel;
mod world;

use std::rc::Rc;
use std::time::Duration;

use proptest::collection::vec;
use proptest::option;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use self::kernel::Server;
use self::world::World;
use super::{Origin, Policy};
use crate::limits::Limits;
use crate::memory::Pool;

/// How `on_data` behaves.
#[derive(Clone, Copy, Debug)]
enum Reader {
    All,
    Echo,
    /// `on_data` consumes whole messages of this length.
    Frames(usize),
    /// Like `Frames`, and `on_data` also pauses the connection in every call.
    Pausing(usize),
}

#[derive(Clone, Debug)]
enum Action {
    /// The loop takes the next part of its turn.
    Continue,
    /// Time passes, wherever in its turn the loop is.
    Wait(u64),
    Server(Server),
    Shortage(bool),
    PeerSends(usize),
    PeerReads(usize),
    PeerEnds,
    PeerResets,
    Reader(Reader),
    Write(usize),
    /// The user starts a reply of this length, which `on_drained` continues.
    Feed(usize),
    Pause(bool),
    CloseWrite,
    Close,
    Abort,
    Shutdown,
    EndGrace,
}

#[derive(Clone)]
struct Setup {
    limits: Limits,
    pool: Rc<Pool>,
    origin: Origin,
    server: Server,
    is_unix: bool,
    completions: bool,
    closes_on_end: bool,
    has_on_drained: bool,
    has_on_shutdown: bool,
    has_on_timeout: bool,
}

impl Setup {
    fn policy(&self) -> Rc<Policy> {
        let Setup {
            limits, closes_on_end, has_on_drained, has_on_shutdown, has_on_timeout, ..
        } = *self;
        let pool = Rc::clone(&self.pool);
        Rc::new(Policy {
            limits,
            pool,
            closes_on_end,
            has_on_drained,
            has_on_shutdown,
            has_on_timeout,
            has_filter: false,
        })
    }
}

fn server() -> impl Strategy<Value = Server> {
    use Server::{Accepting, Backlogged, Refusing, Silent};
    prop_oneof![8 => Just(Accepting), 3 => Just(Backlogged), 1 => Just(Silent), 1 => Just(Refusing)]
}

fn action() -> impl Strategy<Value = Action> {
    let reader = prop_oneof![
        Just(Reader::All),
        Just(Reader::Echo),
        (1..50_usize).prop_map(Reader::Frames),
        (1..50_usize).prop_map(Reader::Pausing),
    ];
    prop_oneof![
        150 => Just(Action::Continue),
        12 => prop_oneof![0..30_u64, 0..400_u64].prop_map(Action::Wait),
        4 => server().prop_map(Action::Server),
        2 => prop::bool::weighted(0.3).prop_map(Action::Shortage),
        15 => (1..60_usize).prop_map(Action::PeerSends),
        15 => (1..40_usize).prop_map(Action::PeerReads),
        2 => Just(Action::PeerEnds),
        2 => Just(Action::PeerResets),
        4 => reader.prop_map(Action::Reader),
        12 => prop_oneof![0..10_usize, 0..90_usize].prop_map(Action::Write),
        3 => (1..300_usize).prop_map(Action::Feed),
        8 => any::<bool>().prop_map(Action::Pause),
        4 => select(vec![Action::CloseWrite, Action::Close, Action::Shutdown, Action::EndGrace]),
        1 => prop_oneof![Just(Action::Abort), Just(Action::Continue)],
    ]
}

type Choices = (Limits, Origin, Server, [bool; 6]);

fn choices() -> impl Strategy<Value = Choices> {
    let time = || (1..600_u64).prop_map(Duration::from_millis);
    let limits = (
        option::of(any::<bool>()),
        option::of(time()),
        option::of(time()),
        [time(), time(), time()],
    )
        .prop_map(|(pause_when_full, idle_timeout, read_timeout, [connect, close, linger])| {
            Limits {
                low_mark: 10,
                high_mark: 30,
                max_input: 40,
                max_output: 300,
                pause_when_full,
                idle_timeout,
                read_timeout,
                connect_timeout: connect,
                close_timeout: close,
                linger,
                ..Limits::default()
            }
        });
    (
        limits,
        select(vec![Origin::Accepted, Origin::Outgoing, Origin::Adopted]),
        server(),
        any::<[bool; 6]>(),
    )
}

/// Runs random actions, during which the `World` checks the rules, and then runs `ending`.
/// `AE_CASES` sets the number of runs.
fn check(ending: impl Fn(&mut World)) {
    let cases = std::env::var("AE_CASES").map_or(600, |count| count.parse().unwrap());
    let config = Config { cases, failure_persistence: None, ..Config::default() };
    let mut runner =
        TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
    let outcome = runner.run(&(choices(), vec(action(), 0..250)), |(choices, actions)| {
        let (limits, origin, server, flags) = choices;
        let [is_unix, completions, closes_on_end, has_on_drained, has_on_shutdown, has_on_timeout] =
            flags;
        let mut world = World::new(Setup {
            limits,
            pool: Rc::default(),
            origin,
            server,
            is_unix,
            completions,
            closes_on_end,
            has_on_drained,
            has_on_shutdown,
            has_on_timeout,
        });
        for action in &actions {
            world.act(action);
            assert!(world.obeys_rule_7(), "rule 7: a connection stops reading");
        }
        ending(&mut world);
        Ok(())
    });
    outcome.unwrap();
}

/// Takes turns, with `actions` before each, until `on_close` has run.
fn closes(world: &mut World, actions: &[Action], sleep: Duration) -> bool {
    (0..2000).any(|_| {
        actions.iter().for_each(|action| world.act(action));
        world.turn(sleep);
        world.reason.is_some()
    })
}

#[test]
fn it_ends_once_both_sides_have_finished() {
    check(|world| {
        let finish = [
            Action::Server(Server::Accepting),
            Action::Shortage(false),
            Action::Reader(Reader::All),
            Action::PeerReads(40),
            Action::PeerEnds,
            Action::CloseWrite,
        ];
        world.act(&Action::Reader(Reader::All));
        world.act(&Action::Pause(false));
        assert!(
            closes(world, &finish, Duration::from_millis(5)),
            "it waits for something that has come"
        );
    });
}

#[test]
fn a_close_ends_though_the_peer_does_nothing() {
    check(|world| {
        world.act(&Action::Close);
        assert!(closes(world, &[], Duration::from_secs(1)));
    });
}

#[test]
fn a_reset_is_noticed_in_every_state_that_keeps_no_input() {
    check(|world| {
        let actions = [Action::Server(Server::Accepting), Action::PeerResets];
        let closed = closes(world, &actions, Duration::from_secs(1));
        assert!(closed || world.is_holding_input(), "rule 8: {:?}", world.kernel);
        world.act(&Action::Reader(Reader::All));
        world.act(&Action::Pause(false));
        assert!(closes(world, &[], Duration::from_secs(1)));
    });
}

/// The `World` checks rule 4 whenever a timeout passes, so this test need not.
#[test]
fn a_peer_that_reads_slowly_is_waited_for() {
    check(|world| {
        world.act(&Action::Write(60));
        (0..30).for_each(|_| {
            world.act(&Action::PeerReads(1));
            world.turn(Duration::from_millis(20));
        });
        world.act(&Action::Close);
        assert!(closes(world, &[Action::PeerReads(1)], Duration::from_millis(20)));
    });
}
