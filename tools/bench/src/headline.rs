//! The few ratios that sum a run up. The chart and the summary table both show these.

use crate::case::Role;
use crate::load::meter::RATE;
use crate::runner::{Entry, Run};
use crate::server::BACKENDS;
use crate::stats::Spread;

/// One workload, against the peer that is best at the metric of its first target.
pub(crate) struct Headline<'a> {
    pub(crate) label: &'a str,
    pub(crate) peer: &'a str,
    /// For each of [`BACKENDS`], if it was measured.
    pub(crate) ratios: [Option<Ratios>; BACKENDS.len()],
}

#[derive(Clone, Copy)]
pub(crate) struct Ratios {
    /// Of the case's first metric, which is time. For a server that is its processor time.
    pub(crate) cost: Spread,
    /// Only servers have one.
    pub(crate) rate: Option<f64>,
}

/// One for each run whose case has a label, and in which a peer and a backend were measured.
pub(crate) fn all<'a>(runs: &'a [Run<'_>]) -> Vec<Headline<'a>> {
    runs.iter().filter_map(of).collect()
}

fn of<'a>(run: &'a Run<'_>) -> Option<Headline<'a>> {
    let place = |name| run.case.metrics.iter().position(|metric| metric.name == name);
    let judged = run.case.targets.first().and_then(|target| place(target.metric));
    let (label, peer) = (run.case.headline.as_deref()?, run.best_peer(judged.unwrap_or(0))?);
    let rate = place(RATE);
    let ratios = BACKENDS.map(|(backend, _)| {
        let ours = first_on(run, backend)?;
        let rate = rate.and_then(|rate| ours.ratio(peer, rate)).map(|ratio| ratio.median);
        Some(Ratios { cost: ours.ratio(peer, 0)?, rate })
    });
    let is_measured = ratios.iter().any(Option::is_some);
    is_measured.then_some(Headline { label, peer: &peer.contender.name, ratios })
}

/// A backend may run in variants, such as `ae-epoll-polling`. The case is about the one it has first.
fn first_on<'a, 'b>(run: &'a Run<'b>, backend: &str) -> Option<&'a Entry<'b>> {
    let mut ours = run.entries.iter().filter(|entry| entry.contender.role == Role::Ours);
    ours.find(|entry| entry.contender.name.starts_with(backend))
        .filter(|entry| entry.absence.is_none())
}
