//! The timers family: cancelling, resetting, lateness, memory, and what timers cost other events.

mod chain;
mod lateness;
mod load;
mod ours;
mod peers;

use anyhow::{Result, bail};

use self::load::Work;
use crate::case::{Against, Better, Case, Contender, Role, Subject};
use crate::cc::Library;
use crate::loops::{Loop, OURS};
use crate::worker::Worker;

const EPOLL: Subject = Subject::Named("ae-epoll");

pub(crate) fn cases() -> Vec<Case> {
    let mut cases = Vec::new();
    for work in ["cancel", "reset"] {
        cases.extend([1_000, 100_000, 1_000_000].map(|count| churn(work, count)));
    }
    cases.extend([lateness(), chain()]);
    cases
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    match *args.iter().map(String::as_str).collect::<Vec<_>>() {
        ["lateness", who] => lateness::serve(who),
        ["chain", count, _] => chain::serve(count.parse()?),
        [work, count, operations, who] => {
            let work = match work {
                "cancel" => Work::Cancel,
                "reset" => Work::Reset,

                _ => bail!("no such work: {work}"),
            };
            let serve = match who {
                "ae-epoll" => load::serve::<ours::Ae<true>>,
                "ae-fresh-clock" => load::serve::<ours::Ae<false>>,
                "calloop" => load::serve::<peers::Calloop>,
                "tokio" => load::serve::<peers::Tokio>,
                _ => bail!("no such contender: {who}"),
            };
            serve(work, count.parse()?, operations.parse()?)
        }
        _ => bail!("no such worker: {args:?}"),
    }
}

/// `one` as a worker that gets `args`, under a name of its own.
fn named(name: &str, one: Loop, args: &[&str]) -> Contender {
    let args: Vec<_> = args.iter().map(ToString::to_string).collect();
    Contender::new(name, one.role(), move |cx| {
        Worker::start(one.command(cx, "timers")?.args(&args).arg(one.name()), cx.cpu)
    })
}

fn rust(name: &'static str, role: Role, args: &[&str]) -> Contender {
    named(name, Loop::Rust(name, role), args)
}

fn c(library: Library, args: &[&str]) -> Contender {
    named(library.name(), Loop::C(library), args)
}

/// Every contender that can hold `count` timers.
fn holders(work: &str, count: usize) -> Vec<Contender> {
    // Those that search for the timer on each operation get few operations.
    let (many, few) = ("100000", (2_000_000 / count).max(4).to_string());
    let size = count.to_string();
    let (many, few) = ([work, &size, many], [work, &size, &few]);
    let mut all =
        Vec::from(["ae-epoll", "ae-fresh-clock"].map(|name| rust(name, Role::Ours, &many)));
    all.extend(Library::ALL.map(|lib| c(lib, if lib == Library::Ae { &few } else { &many })));
    all.push(rust("tokio", Role::Peer, &many));
    all.push(if count <= 100_000 {
        rust("calloop", Role::Peer, &few)
    } else {
        Contender::unfit("calloop", Role::Peer, "its cancel is linear, as 100,000 shows already")
    });
    all
}

fn churn(work: &str, count: usize) -> Case {
    let what =
        if work == "cancel" { "Cancel a random timer and add one" } else { "Reset a random timer" };
    let about = format!("{what}, among {count} that are due in 100 to 200 s");
    let case = Case::new(format!("timers/{work}/{count}"), about)
        .metric("time", "ns", Better::Lower)
        .contenders(holders(work, count));
    let case = match (work, count) {
        ("reset", 100_000) => case.headline("reset a timer among 100,000, cached clock"),
        _ => case,
    };
    if count == 1_000 {
        case.target("time", EPOLL, Against::BestOf(&["libev"]), 1.02)
    } else {
        case.target("time", EPOLL, Against::FastestPeer, 0.8).rounds(15, 1)
    }
}

fn lateness() -> Case {
    let args = ["lateness"];
    let case = Case::new("timers/lateness", "How long after 200 µs a timer of 200 µs fires")
        .metric("lateness", "µs", Better::Lower)
        .contenders(OURS.map(|name| rust(name, Role::Ours, &args)))
        .contenders(Library::ALL.map(|library| c(library, &args)))
        .contenders(["tokio", "calloop"].map(|name| rust(name, Role::Peer, &args)))
        .contenders([rust("nanosleep", Role::Floor, &args)])
        .target("lateness", EPOLL, Against::BestOf(&["calloop", "libevent"]), 1.2);
    OURS.into_iter().fold(case, |case, name| {
        case.target("lateness", Subject::Named(name), Against::BestOf(&["nanosleep"]), 1.2)
    })
}

fn chain() -> Case {
    let about = "A socket chain in which each event resets a random timer, of 10000 or of 100000";
    Case::new("timers/chain", about)
        .metric("time", "ns", Better::Lower)
        .contenders([
            rust("ae-epoll", Role::Ours, &["chain", "10000"]),
            rust("ae-epoll-x10", Role::Ours, &["chain", "100000"]),
            c(Library::Libev, &["chain", "10000"]),
            named("libev-x10", Loop::C(Library::Libev), &["chain", "100000"]),
        ])
        .target("time", Subject::Named("ae-epoll-x10"), Against::BestOf(&["ae-epoll"]), 1.1)
}
