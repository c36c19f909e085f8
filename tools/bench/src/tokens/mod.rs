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
use crate::loops::{Loop, OURS};
use crate::worker::Worker;

/// The size that the targets are for.
const MAIN: Shape = Shape { workload: Workload::Chain, pairs: 1000, tokens: 100, idle: 0 };

/// The places of the figures that every worker gives.
const TIME: usize = 0;
const ALLOCATIONS: usize = 1;
const MEMORY: usize = 2;

const FLOOR: Loop = Loop::Rust("floor", Role::Floor);
const MIO_ONE_READ: Loop = Loop::Rust("mio-one-read", Role::Bound);

/// The worker of `one`, less the last argument: that loop's name, or `floor`.
fn command(cx: &Context, one: Loop, shape: Shape) -> Result<Command> {
    let needed = 2 * (shape.pairs + shape.idle) + 100;
    if crate::machine::raise_descriptor_limit() < needed {
        return Err(skip(format!("it needs a limit of {needed} open files")));
    }
    let mut command = one.command(cx, "tokens")?;
    command.args(shape.to_args());
    Ok(command)
}

fn start(cx: &Context, one: Loop, shape: Shape) -> Result<Worker> {
    Worker::start(command(cx, one, shape)?.arg(one.name()), cx.cpu)
}

/// `one` as a contender, unless `shape` does not suit it.
fn if_fit<S: Session + 'static>(
    one: Loop,
    shape: Shape,
    start: impl Fn(&Context) -> Result<S> + 'static,
) -> Contender {
    let reason = match one.name() {
        "ae-select" if shape.pairs + shape.idle > libc::FD_SETSIZE => "past select's capacity",
        "tokio" if shape.workload != Workload::Chain => {
            "its interest is fixed and it remembers readiness, so it would not wait to write"
        }
        name => return Contender::new(name, one.role(), start),
    };
    Contender::unfit(one.name(), one.role(), reason)
}

/// A contender that gives one of its worker's figures.
fn measure(one: Loop, shape: Shape, figure: usize) -> Contender {
    if_fit(one, shape, move |cx| {
        let mut worker = start(cx, one, shape)?;
        Ok(move || Ok(vec![worker.slice()?[figure]]))
    })
}

pub(crate) fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for workload in Workload::ALL {
        cases.push(with_targets(timed(Shape { workload, ..MAIN }).rounds(40, 5), workload));
    }
    cases.push(timed(Shape { pairs: 100, tokens: 1, ..MAIN }).rounds(9, 3));
    cases.extend([instructions(), allocations(), idle(), memory()]);
    cases
}

/// The arguments of the C workers for `swap`, a kind of flip that only `ae.h` can tell from it.
pub(crate) fn swap_arguments() -> Vec<String> {
    ["swap".into()].into_iter().chain(MAIN.to_args().into_iter().skip(1)).collect()
}

fn timed(shape: Shape) -> Case {
    let Shape { workload, pairs, tokens, .. } = shape;
    Case::new(format!("{}/{pairs}x{tokens}", workload.name()), workload.about())
        .metric("time", "ns/token", Better::Lower)
        .contenders(Loop::all().chain([MIO_ONE_READ, FLOOR]).map(|one| measure(one, shape, TIME)))
}

fn with_targets(case: Case, workload: Workload) -> Case {
    match workload {
        Workload::Chain => case.headline("bare loop, read and write").target(
            "time",
            Subject::OurBest,
            Against::FastestPeer,
            1.02,
        ),
        Workload::Toggle => case.target("time", Subject::OurBest, Against::FastestPeer, 1.0),
        Workload::Flip => case
            .headline("bare loop, changing interest")
            .target("time", Subject::Named("ae-uring"), Against::FastestPeer, 1.0)
            .target("time", Subject::Named("ae-epoll"), Against::BestOf(&["libev"]), 1.02),
    }
}

fn instructions() -> Case {
    let contender = |one: Loop| {
        if_fit(one, MAIN, move |cx| {
            let own = callgrind::own_instructions(cx, one, MAIN)?;
            Ok(move || Ok(vec![own]))
        })
    };
    Case::new("instructions/chain", "the loop's own instructions: callgrind's, less the floor")
        .metric("instructions", "per event", Better::Lower)
        .contenders(Loop::all().map(contender))
        .target("instructions", Subject::Named("ae-epoll"), Against::BestOf(&["libev"]), 1.0)
        .exact()
}

fn allocations() -> Case {
    let case = Case::new("allocations/chain", "calls to the allocator once the loop is warm")
        .metric("allocations", "per event", Better::Lower)
        .contenders(Loop::all().map(|one| measure(one, MAIN, ALLOCATIONS)))
        .rounds(1, 1);
    OURS.into_iter().fold(case, |case, name| {
        case.target("allocations", Subject::Named(name), Against::Absolute, 0.0)
    })
}

fn idle() -> Case {
    let [few, many] = [800, 8000].map(|idle| Shape { pairs: 100, tokens: 10, idle, ..MAIN });
    let contender = |one: Loop| {
        if_fit(one, many, move |cx| {
            let (mut few, mut many) = (start(cx, one, few)?, start(cx, one, many)?);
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
        .contenders(Loop::all().map(|one| measure(one, shape, MEMORY)))
        .exact()
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [shape @ .., name] = args else { bail!("a worker needs a shape and a loop") };
    let ring = Ring::new(Shape::from_args(shape)?)?;
    match name.as_str() {
        "ae-epoll" => ours::serve::<ae_epoll::Epoll>(ring),
        "ae-uring" => ours::serve::<ae_uring::Uring>(ring),
        "ae-select" => ours::serve::<ae_select::Select>(ring),
        "mio" => polled::mio(ring, Ring::drain),
        "mio-one-read" => polled::mio(ring, Ring::take),
        "calloop" => polled::calloop(ring),
        "tokio" => tasks::tokio(ring),
        "monoio" => tasks::monoio(ring),
        "floor" => ring.serve_floor(),
        _ => bail!("no loop is called {name}"),
    }
}
