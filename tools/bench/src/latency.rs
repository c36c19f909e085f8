//! Latency at part load. Each share of the load is a case, so that its contenders are interleaved.

use std::cell::OnceCell;
use std::rc::Rc;

use anyhow::Result;

use crate::case::{Against, Better::Lower, Case, Contender, Context, Role, Session, Subject};
use crate::load::meter::CPU;
use crate::load::{Load, Loaded, Protocol};
use crate::loops::Loop;
use crate::server::{BACKENDS, Server};
use crate::stats::Spread;
use crate::{echo, kv};

/// In percent of the best peer's capacity.
pub(crate) const SHARES: [u32; 4] = [10, 30, 60, 90];
pub(crate) const FAMILIES: [&str; 2] = ["kv", "echo"];

#[derive(Clone)]
struct Family {
    load: Load,
    ours: &'static [&'static str],
    peers: &'static [&'static str],
    start: fn(&Context, &'static str) -> Result<Server>,
    /// The best peer's requests per second, once that has been measured.
    capacity: Rc<OnceCell<f64>>,
}

pub(crate) fn cases() -> Vec<Case> {
    let kv = Family {
        load: Load { protocol: Protocol::Resp, size: 20, connections: 200 },
        ours: &["ae-epoll", "ae-uring"],
        peers: &["redis"],
        start: kv::server,
        capacity: Rc::default(),
    };
    let echo = Family {
        load: Load { protocol: Protocol::Echo, size: 64, connections: 200 },
        ours: &["ae-epoll", "ae-uring", "ae-uring-gathering"],
        peers: &["tokio", "mio", "monoio"],
        start: |cx, name| echo::server(cx, Loop::Rust(name, Role::Peer), 64, cx.cpu),
        capacity: Rc::default(),
    };
    let families = FAMILIES.into_iter().zip([kv, echo]);
    families.flat_map(|(name, family)| SHARES.map(|share| family.case(name, share))).collect()
}

impl Family {
    fn case(&self, name: &str, share: u32) -> Case {
        let about = format!("{name} on 200 connections, at {share}% of the best peer's capacity");
        let roles = [(self.ours, Role::Ours), (self.peers, Role::Peer)];
        let contenders = roles.into_iter().flat_map(|(names, role)| {
            names.iter().map(move |&name| {
                let family = self.clone();
                Contender::new(name, role, move |cx| {
                    let rate = family.capacity(cx)? * f64::from(share) / 100.0;
                    Loaded::start(
                        cx,
                        (family.start)(cx, name)?,
                        &mut family.load.command(Some(rate))?,
                    )
                })
            })
        });
        let case = Case::new(format!("latency/{name}/{share}"), about)
            .metric("p50", "µs", Lower)
            .metric("p99", "µs", Lower)
            .metric(CPU, "µs/message", Lower)
            .metric("load", "messages/s", Lower)
            .contenders(contenders)
            .rounds(24, 3);
        BACKENDS.into_iter().fold(case, |case, (name, _)| {
            let case = case.target("p50", Subject::Named(name), Against::FastestPeer, 1.05);
            case.target("p99", Subject::Named(name), Against::FastestPeer, 1.15)
        })
    }

    /// The highest median rate of a peer under a closed loop. Peers that cannot run are left out, and
    /// their own contenders say why.
    fn capacity(&self, cx: &Context) -> Result<f64> {
        if let Some(&known) = self.capacity.get() {
            return Ok(known);
        }
        let rate = |name| -> Result<f64> {
            let mut loaded =
                Loaded::start(cx, (self.start)(cx, name)?, &mut self.load.command(None)?)?;
            let rates: Result<Vec<f64>> = (0..9).map(|_| Ok(loaded.slice()?[1])).collect();
            Ok(Spread::of(rates?.into_iter()).median)
        };
        let rates = self.peers.iter().map(|name| rate(name));
        let best = rates.reduce(|a, b| match (a, b) {
            (Ok(a), Ok(b)) => Ok(a.max(b)),
            (a, b) => a.or(b),
        });
        best.expect("a family has a peer").map(|best| *self.capacity.get_or_init(|| best))
    }
}
