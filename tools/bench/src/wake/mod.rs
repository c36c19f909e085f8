//! Messages that wake a loop from another thread.

mod messages;
mod wakers;

use anyhow::{Result, bail};

use crate::case::{Against, Better, Case, Contender, Role, Subject};
use crate::loops::Loop;
use crate::worker::Worker;

pub(crate) fn cases() -> Vec<Case> {
    // C ae has no such call, and monoio's is a feature that would tax its other cases.
    let loops = Loop::all().filter(|one| !["c-ae", "monoio"].contains(&one.name()));
    let contenders = loops.chain([Loop::Rust("ae-channel", Role::Ours)]).map(|one| {
        Contender::new(one.name(), one.role(), move |cx| {
            let mut command = one.command(cx, "wake")?;
            Worker::start(command.args(["50000", &cx.other_cpu.to_string(), one.name()]), cx.cpu)
        })
    });
    let case = Case::new("wake", "a thread posts messages to a loop as fast as it can")
        .metric("rate", "posts/s", Better::Higher)
        .contenders(contenders);
    vec![["ae-epoll", "ae-uring", "ae-channel"].into_iter().fold(case, |case, name| {
        case.target("rate", Subject::Named(name), Against::BestOf(&["tokio"]), 1.0)
    })]
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [count, other_cpu, name] = args else { bail!("no such worker: {args:?}") };
    messages::run(name, count.parse()?, other_cpu.parse()?)
}
