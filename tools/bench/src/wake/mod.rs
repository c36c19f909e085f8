//! Messages that wake a loop from another thread.

mod messages;
mod wakers;

use anyhow::{Result, bail};

use crate::case::{Against, Better, Case, Contender, Role, Subject};
use crate::loops::Loop;
use crate::worker::Worker;

pub(crate) fn cases() -> Vec<Case> {
    let one_way = Case::new("wake/one-way", "a thread posts messages to a loop as fast as it can")
        .metric("rate", "posts/s", Better::Higher)
        .contenders(woken("one-way", 50_000));
    let one_way = ["ae-epoll", "ae-uring", "ae-channel"].into_iter().fold(one_way, |case, name| {
        case.target("rate", Subject::Named(name), Against::BestOf(&["tokio"]), 1.0)
    });
    vec![
        Case::new("wake/round-trip", "two loops on two threads pass one message back and forth")
            .metric("rate", "round trips/s", Better::Higher)
            .contenders(woken("round-trip", 500)),
        one_way,
    ]
}

/// Every loop that another thread can wake, `count` times in a slice.
fn woken(shape: &'static str, count: usize) -> impl Iterator<Item = Contender> {
    // C ae has no such call, and monoio's is a feature that would tax its other cases.
    let loops = Loop::all().chain([Loop::Rust("ae-channel", Role::Ours)]);
 loops.filter(|one| !["c-ae", "monoio"].contains(&one.name())).map(move |one| {
        Contender::new(one.name(), one.role(), move |cx| {
            let mut command = one.command(cx, "wake")?;
            command.args([shape, &count.to_string(), &cx.other_cpu.to_string(), one.name()]);
            Worker::start(&mut command, cx.cpu)
        })
    })
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [shape, count, other_cpu, name] = args else { bail!("no such worker: {args:?}") };
    messages::run(name, shape, count.parse()?, other_cpu.parse()?)
}
