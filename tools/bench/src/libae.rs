//! The C programs of the other families, linked with libae.

use crate::case::{Against, Better, Case, Contender, Role, Session, Subject, skip};
use crate::cc::{Library, Program};
use crate::worker::Worker;

pub(crate) fn cases() -> Vec<Case> {
    let swap = crate::tokens::swap_arguments();
    let timers = ["cancel", "300000", "100000"].map(String::from).to_vec();
    let libev = Against::BestOf(&["libev"]);
    vec![
        Case::new(
            "libae/swap",
            "Like flip, but each direction is deleted before the other is added",
        )
        .metric("time", "ns/token", Better::Lower)
        .contenders(["epoll", "uring"].map(|backend| ours("tokens", &swap, backend)))
        .contenders([Library::Ae, Library::Libev].map(|peer| theirs("tokens", &swap, peer)))
        .target("time", Subject::Named("ae-uring"), libev, 1.0)
        .rounds(40, 5),
        Case::new("libae/timers", "Cancel a random timer and add one, among 300000")
            .metric("time", "ns", Better::Lower)
            .contenders([
                ours("timers", &timers, "epoll"),
                theirs("timers", &timers, Library::Libev),
            ])
            .target("time", Subject::Named("ae-epoll"), libev, 1.8)
            .rounds(15, 1),
    ]
}

fn ours(family: &'static str, args: &[String], backend: &'static str) -> Contender {
    let args = args.to_vec();
    Contender::new(&format!("ae-{backend}"), Role::Ours, move |cx| {
        if backend == "uring" {
            ae_uring::EventLoop::<()>::new().map_err(skip)?;
        }
        let mut command = Program { family, library: Library::Libae }.command(cx)?;
        first_figure(Worker::start(
            command.env("AE_BACKEND", backend).args(&args).arg("libae"),
            cx.cpu,
        )?)
    })
}

fn theirs(family: &'static str, args: &[String], library: Library) -> Contender {
    let args = args.to_vec();
    Contender::new(library.name(), Role::Peer, move |cx| {
        let mut command = Program { family, library }.command(cx)?;
        first_figure(Worker::start(command.args(&args).arg(library.name()), cx.cpu)?)
    })
}

/// A worker's first figure is its time.
fn first_figure(mut worker: Worker) -> anyhow::Result<impl Session + use<>> {
    Ok(move || Ok(vec![worker.slice()?[0]]))
}
