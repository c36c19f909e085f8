//! Tokens passed round a ring of socket pairs, where nearly all that differs is the loop.

mod callgrind;
mod ours;
mod polled;
mod ring;
mod tasks;

use std::process::Command;

use anyhow::{Result, bail};

use self::ring::{Ring, Shape, Workload};
use crate::case::{Against, Better, Case, Contender, Context, Role, Session, Subject, skip};
use crate::cc::{Library, Program};
use crate::worker::{self, Worker};

/// The size that the targets are for.
const MAIN: Shape = Shape { workload: Workload::Chain, pairs: 1000, tokens: 100, idle: 0 };

/// The places of the figures that every worker gives.
const TIME: usize = 0;
const ALLOCATIONS: usize = 1;
const MEMORY: usize = 2;

/// A loop that can pass tokens, or the floor.
#[derive(Clone, Copy, PartialEq)]
enum Loop {
    Rust(&'static str, Role),
    C(Library),
}

const FLOOR: Loop = Loop::Rust("floor", Role::Floor);

impl Loop {
    fn all() -> impl Iterator<Item = Self> {
        let ours = ["ae-epoll", "ae-uring", "ae-select"].map(|name| Self::Rust(name, Role::Ours));
        let peers = ["mio", "calloop", "tokio", "monoio"].map(|name| Self::Rust(name, Role::Peer));
        ours.into_iter().chain(Library::ALL.map(Self::C)).chain(peers)
    }

    fn name(self) -> &'static str {
        match self {
            Self::Rust(name, _) => name,
            Self::C(library) => library.name(),
        }
    }

    fn command(self, cx: &Context, shape: Shape) -> Result<Command> {
        let needed = 2 * (shape.pairs + shape.idle) + 100;
        if crate::machine::raise_descriptor_limit()? < needed {
            return Err(skip(format!("it needs a limit of {needed} open files")));
        }
        let mut command = match self {
            Self::Rust(..) => worker::rust("tokens")?,
            Self::C(library) => Program { source: "tokens.c", library }.command(cx)?,
        };
        command.args(shape.to_args());
        Ok(command)
    }

    fn start(self, cx: &Context, shape: Shape) -> Result<Worker> {
        Worker::start(self.command(cx, shape)?.arg(self.name()), cx.cpu)
    }

    fn contender<S: Session + 'static>(
        self,
        shape: Shape,
        start: impl Fn(&Context) -> Result<S> + 'static,
    ) -> Contender {
        let role = if let Self::Rust(_, role) = self { role } else { Role::Peer };
        let unfit = match self.name() {
            "ae-select" if shape.pairs + shape.idle > libc::FD_SETSIZE => "past select's capacity",
            "tokio" if shape.workload != Workload::Chain => {
                "its interest is fixed and it remembers readiness, so it would not wait to write"
            }
            name => return Contender::new(name, role, start),
        };
        Contender::skipped(self.name(), role, unfit)
    }

    /// Gives one of the worker's figures.
    fn measure(self, shape: Shape, figure: usize) -> Contender {
        self.contender(shape, move |cx| {
            let mut worker = self.start(cx, shape)?;
            Ok(move || Ok(vec![worker.slice()?[figure]]))
        })
    }
}

pub(crate) fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for workload in Workload::ALL {
        cases.push(with_targets(timed(Shape { workload, ..MAIN }).rounds(40, 5), workload));
        cases.push(timed(Shape { workload, pairs: 100, tokens: 1, idle: 0 }).rounds(9, 3));
        cases.push(timed(Shape { workload, pairs: 9000, ..MAIN }).rounds(6, 2));
    }
    cases.extend([instructions(), allocations(), idle(), memory()]);
    cases
}

fn timed(shape: Shape) -> Case {
    let Shape { workload, pairs, tokens, .. } = shape;
    Case::new(format!("{}/{pairs}x{tokens}", workload.name()), workload.about())
        .metric("time", "ns/token", Better::Lower)
        .contenders(Loop::all().chain([FLOOR]).map(|one| one.measure(shape, TIME)))
}

fn with_targets(case: Case, workload: Workload) -> Case {
    match workload {
        Workload::Chain => case.target("time", Subject::OurBest, Against::FastestPeer, 1.02),
        Workload::Toggle => case.target("time", Subject::OurBest, Against::FastestPeer, 0.9),
        Workload::Flip => case
            .target("time", Subject::Named("ae-uring"), Against::FastestPeer, 0.9)
            .target("time", Subject::Named("ae-epoll"), Against::BestOf(&["libev"]), 1.02),
    }
}

fn instructions() -> Case {
    let contender = |one: Loop| {
        one.contender(MAIN, move |cx| {
            let own = callgrind::own_instructions(cx, one, MAIN)?;
            Ok(move || Ok(vec![own]))
        })
    };
    Case::new("instructions/chain", "the loop's own instructions: callgrind's, less the floor")
        .metric("instructions", "per event", Better::Lower)
        .contenders(Loop::all().map(contender))
        .target("instructions", Subject::Named("ae-epoll"), Against::Absolute, 70.0)
        .exact()
}

fn allocations() -> Case {
    let case = Case::new("allocations/chain", "calls to the allocator once the loop is warm")
        .metric("allocations", "per event", Better::Lower)
        .contenders(Loop::all().map(|one| one.measure(MAIN, ALLOCATIONS)))
        .rounds(1, 1);
    ["ae-epoll", "ae-uring", "ae-select"].into_iter().fold(case, |case, name| {
        case.target("allocations", Subject::Named(name), Against::Absolute, 0.0)
    })
}

fn idle() -> Case {
    let [few, many] = [800, 8000].map(|idle| Shape { pairs: 100, tokens: 10, idle, ..MAIN });
    let contender = |one: Loop| {
        one.contender(many, move |cx| {
            let (mut few, mut many) = (one.start(cx, few)?, one.start(cx, many)?);
            Ok(move || {
                let (few, many) = (few.slice()?[TIME], many.slice()?[TIME]);
                Ok(vec![many / few, few, many])
            })
        })
    };
    Case::new("idle/chain", "10 tokens round 100 pairs, beside 800 and 8,000 idle descriptors")
        .metric("growth", "times", Better::Lower)
        .metric("with 800", "ns/token", Better::Lower)
        .metric("with 8,000", "ns/token", Better::Lower)
        .contenders(Loop::all().map(contender))
        .target("growth", Subject::Named("ae-epoll"), Against::Absolute, 1.1)
        .target("growth", Subject::Named("ae-uring"), Against::Absolute, 1.1)
        .rounds(9, 3)
}

fn memory() -> Case {
    let shape = Shape { pairs: 9000, ..MAIN };
    Case::new("memory/descriptor", "resident memory with 9,000 watched, the kernel's aside")
        .metric("memory", "bytes each", Better::Lower)
        .contenders(Loop::all().map(|one| one.measure(shape, MEMORY)))
        .exact()
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [shape @ .., name] = args else { bail!("a worker needs a shape and a loop") };
    let ring = Ring::new(Shape::from_args(shape)?)?;
    match name.as_str() {
        "ae-epoll" => ours::serve::<ae_epoll::Epoll>(ring),
        "ae-uring" => ours::serve::<ae_uring::Uring>(ring),
        "ae-select" => ours::serve::<ae_select::Select>(ring),
        "mio" => polled::mio(ring),
        "calloop" => polled::calloop(ring),
        "tokio" => tasks::tokio(ring),
        "monoio" => tasks::monoio(ring),
        "floor" => ring.serve_floor(),
        _ => bail!("no loop is called {name}"),
    }
}
