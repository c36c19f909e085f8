//! The rules of connections, checked by what the peers and the callbacks see.
//!
//! A message begins with the rule that is broken. What follows a colon is about this case only.

mod callbacks;
mod costs;
mod endings;
mod progress;
mod relays;
mod streams;

use ae_core::Time;
use ae_net::Net;

pub(crate) use self::callbacks::*;
pub(crate) use self::costs::{after_flush, after_write};
pub(crate) use self::endings::{after_shutdown, on_close, on_done, on_timeout};
pub(crate) use self::progress::while_waiting;
pub(crate) use self::streams::at_the_end;
use crate::case::Callback;
use crate::link::{Link, Stop};
use crate::world::{Loop, World, ms};

/// Notes what the peers' kernels have got, and checks that each connection that has ended had a
/// cause.
pub(crate) fn observe(el: &Loop, world: &mut World) {
    let spent = world.effort.spent.take();
    world.handshakes.1 += spent;
    if !spent.is_zero() {
        world.punctual_from = world.punctual_from.max(el.now()) + 2 * spent;
    }
    let mut ended = Vec::new();
    for (index, link) in world.links.iter_mut().enumerate() {
        link.peer.observe(el.now());
        // A stop does not wait for a connection that stays paused for a second.
        if let Some(stop) = link.record.stop.as_mut().filter(|_| link.record.is_paused)
            && el.now() >= stop.at.max(link.record.paused_at) + ms(1000)
        {
            stop.arrived = 0;
        }
        let Some(conn) = link.conn else { continue };
        let is_live = el.queued(conn).is_ok();
        if is_live && link.peer.incoming().is_some_and(|(_, has_end)| has_end) {
            link.record.handed_all_over = Some(link.peer.wire_arrived);
        }
        match (link.record.gone_at, is_live) {
            (None, false) => {
                link.record.gone_at = Some(el.now());
                ended.push(index);
            }
            (gone_at, is_live) => ensure!(gone_at.is_none() || !is_live, "a stale key works again"),
        }
    }
    follow_clients(el, world);
    ended.into_iter().for_each(|index| endings::check_cause(el, world, index));
}

/// Whether a shutdown is known to be waiting for a connection that does not outlast the clients.
pub(crate) fn has_clients(el: &Loop, world: &World) -> bool {
    let awaits_on_close =
        |link: &Link| link.spec.has(Callback::Close) && link.record.report.is_none();
    let is_live = |link: &Link| {
        link.conn.is_some() && (link.record.gone_at.is_none() || awaits_on_close(link))
    };
    let has_clients = world.links.iter().any(|link| is_live(link) && !link.spec.outlasts_clients);
    has_clients
        && !world.clients_may_be_done
        && world.shutdowns.iter().all(|&deadline| el.now() < deadline)
}

/// Notes when the stop of the connections that outlast the clients may have begun.
fn follow_clients(el: &Loop, world: &mut World) {
    world.clients_may_be_done = !world.shutdowns.is_empty() && !has_clients(el, world);
    let Some(&deadline) = world.shutdowns.iter().min().filter(|_| world.clients_may_be_done) else {
        return;
    };
    let is_known = |link: &&Link| {
        link.conn.is_some() && link.record.gone_at.is_none() && link.spec.outlasts_clients
    };
    // While there is another connection the stop has not begun for sure, and nothing is late.
    if el.connection_count() > world.links.iter().filter(is_known).count() {
        world.clients_seen_at = Time::MAX;
    } else if world.clients_seen_at == Time::MAX {
        world.clients_seen_at = el.now();
    }
    for link in
        world.links.iter_mut().filter(|link| link.record.gone_at.is_none_or(|at| at == el.now()))
    {
        let stop = link.record.stop.get_or_insert(Stop {
            at: el.now(),
            arrived: 0,
            had_spoken: false,
            deadline,
        });
        stop.deadline = stop.deadline.min(deadline);
    }
}

fn partner<'a>(world: &'a World, link: &Link) -> Option<&'a Link> {
    link.record.relay.map(|(other, _)| &world.links[other])
}
