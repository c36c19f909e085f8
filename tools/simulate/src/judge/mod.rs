//! The rules of connections, checked by what the peers and the callbacks see.
//!
//! A message begins with the rule that is broken. What follows a colon is about this case only.

mod callbacks;
mod costs;
mod endings;
mod progress;
mod streams;

use ae_net::Net;

pub(crate) use self::callbacks::*;
pub(crate) use self::costs::after_flush;
pub(crate) use self::endings::{after_shutdown, on_close, on_done, on_timeout};
pub(crate) use self::progress::while_waiting;
pub(crate) use self::streams::at_the_end;
use crate::link::Link;
use crate::world::{Loop, World, ms};

/// Notes what the peers' kernels have got, and checks that each connection that has ended had a
/// cause.
pub(crate) fn observe(el: &Loop, world: &mut World) {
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
        match (link.record.gone_at, el.queued(conn).is_ok()) {
            (None, false) => {
                link.record.gone_at = Some(el.now());
                ended.push(index);
            }
            (gone_at, is_live) => ensure!(gone_at.is_none() || !is_live, "a stale key works again"),
        }
    }
    ended.into_iter().for_each(|index| endings::check_cause(el, world, index));
}

fn partner<'a>(world: &'a World, link: &Link) -> Option<&'a Link> {
    link.record.relay.map(|(other, _)| &world.links[other])
}
