//! Which bytes each end may get, and how its stream may end.

use ae_net::sim::__private as bare;

use super::partner;
use crate::case::{Act, Callback, Ending};
use crate::link::Link;
use crate::peer::{FROM_A_PEER, Seen};
use crate::world::World;

fn is_from_peer(data: &[u8], link: &Link, offset: usize) -> bool {
    link.peer.plain.get(offset..).map_or(data.is_empty(), |rest| rest.starts_with(data))
}

/// Checks that `data` is the input that has not been consumed.
pub(super) fn check_input(world: &World, index: usize, data: &[u8]) {
    let link = &world.links[index];
    ensure!(
        is_from_peer(data, link, link.record.consumed),
        "a callback gets the wrong bytes: {index}"
    );
}

/// Checks every stream, once the loop has ended all connections and the peers have read all.
pub(crate) fn at_the_end(world: &mut World, ending: Ending) {
    for (index, link) in world.links.iter().enumerate() {
        check_output(world, link, index);
        let is_reported = link.record.report.is_some() || !link.spec.has(Callback::Close);
        let is_owed = link.conn.is_some() && ending != Ending::DropTheLoop;
        ensure!(is_reported || !is_owed, "`on_close` does not come: {index}");
        let can_tell = link.peer.has_connected && link.peer.fault.is_none();
        ensure!(link.peer.seen.is_some() || !can_tell, "a peer sees no end: {index}");

        // A client in the accept queue has no key, unless a callback was called for it.
        let is_served =
            link.spec.has(Callback::Data) && link.spec.max_connections > world.links.len();
        let is_lost = link.route.is_none()
            && link.conn.is_none()
            && is_served
            && (!link.spec.filtered || link.peer.fault.is_none() && link.spec.handshake >= 10_000);
        let had_asked = link.record.stop.is_some_and(|stop| {
            stop.arrived > 0 && stop.deadline > stop.at.max(world.punctual_from)
        });
        let is_listened_to = link.is_unix || world.listeners.iter().all(Option::is_some);
        let is_excused = !is_listened_to
            || world.conditions.failure_rate > 0.0
            || world.conditions.budget.is_some()
            || ending == Ending::DropTheLoop;
        ensure!(
            !is_lost || !had_asked || is_excused,
            "a graceful stop loses a waiting client: {index}"
        );
    }
    let unknown = world.links.iter().filter(|link| link.conn.is_none() && link.route.is_none());
    ensure!(world.unknown_closes <= unknown.count(), "`on_close` comes for no connection");
    world.links.clear();
    ensure!(
        bare::open_sockets(&world.network) == 0 || ending == Ending::DropTheLoop,
        "a socket is left open"
    );
}

/// Checks the bytes that a peer has read. Returns the program's own, those of the relay, and where
/// in their stream those begin.
pub(super) fn check_bytes(
    world: &World,
    link: &Link,
    index: usize,
) -> (Vec<u8>, Vec<u8>, Option<usize>) {
    let (record, peer, source) = (&link.record, &link.peer, partner(world, link));
    // What follows the start of a relay mixes the program's own bytes with the other peer's.
    let before_relay = record.relay.map_or(usize::MAX, |(_, written)| written);
    let (first, rest) = peer.received.split_at(before_relay.min(peer.received.len()));
    let (relayed, own): (Vec<u8>, Vec<u8>) = rest.iter().partition(|&&one| one & FROM_A_PEER != 0);
    let own = [first, &own].concat();
    ensure!(
        record.written.starts_with(&own),
        "a peer gets bytes that were not written to it: {index}"
    );

    // Without `on_data`, input is discarded unseen until the relay begins.
    let start = source.and_then(|source| match source.spec.has(Callback::Data) {
        true => Some(source.record.consumed).filter(|&at| is_from_peer(&relayed, source, at)),
        false => (0..=source.peer.sent()).rev().find(|&at| is_from_peer(&relayed, source, at)),
    });
    ensure!(relayed.is_empty() || start.is_some(), "a relay passes on the wrong bytes: {index}");
    (own, relayed, start)
}

fn check_output(world: &World, link: &Link, index: usize) {
    let (record, peer, source) = (&link.record, &link.peer, partner(world, link));
    let (own, relayed, start) = check_bytes(world, link, index);
    let is_whole = own.len() == record.written.len();
    if peer.seen == Some(Seen::End) && (!link.is_unix || link.spec.filtered) {
        ensure!(is_whole, "rule 3, a cut stream ends normally: {index}");
        let was_ended =
            record.called_close || record.called_close_write || record.was_relayed_too_late;
        ensure!(
            record.unfed == 0 || was_ended || source.is_some(),
            "rule 5, a reply that is being fed is cut: {index}"
        );
        if let Some(source) = source.filter(|source| !was_ended && !source.record.called_close) {
            let is_complete = start.map(|start| start + relayed.len()) >= Some(source.peer.arrived);
            let may_close = !link.is_unix || link.peer.fault.is_none();
            ensure!(
                source.peer_may_have_ended() && is_complete || !may_close,
                "a relay ends a cut stream normally: {index}"
            );
        }
    }
    // What a relay has passed to a connection that failed before it could send it is unsent.
    if let Some((report, passed_on)) =
        record.report.zip(source.and_then(|one| one.record.report)).filter(|_| {
            source.is_some_and(|one| !one.record.called_abort)
                && !record.called_close
                && !record.called_close_write
                && !link.spec.filtered
        })
    {
        let is_counted =
            report.unsent + peer.wire_delivered >= record.written.len() + passed_on.relayed;
        ensure!(
            is_counted
                || peer.socket.is_none() && !matches!(peer.fault, Some((Act::Reset, _)))
                || link.is_unix,
            "`unsent` leaves out relayed bytes: {index}"
        );
    }
    let Some(report) = record.report.filter(|_| peer.fault.is_none()) else { return };
    if report.was_cut_off && !link.is_unix && !link.spec.filtered {
        let may_have_ended = record.called_close
            || record.called_close_write
            || record.has_moved
            || source.is_some()
            || peer.has_ended
            || !link.spec.has(Callback::Shutdown);
        ensure!(
            may_have_ended || peer.seen != Some(Seen::End),
            "rule 3, a stream that is cut off ends normally: {index}"
        );
        let is_left_to_kernel = record.handed_all_over == Some(peer.sent()) && source.is_none();
        ensure!(
            !is_left_to_kernel || peer.seen == Some(Seen::End),
            "rule 3, a stream that the kernel has whole is reset: {index}"
        );
    }
    ensure!(
        is_whole || !report.is_clean,
        "rule 2, the peer cannot read all after a clean close: {index}"
    );
    let Some(passed_on) = source.map_or(Some(0), |source| Some(source.record.report?.relayed))
    else {
        return;
    };
    ensure!(relayed.len() <= passed_on, "`relayed` counts too few bytes: {index}");
    let is_drained = report.is_clean && !record.called_close && !record.called_close_write;
    ensure!(relayed.len() == passed_on || !is_drained, "`relayed` counts too many bytes: {index}");
    if source.is_none() {
        ensure!(
            own.len() + report.unsent >= record.written.len(),
            "`unsent` counts too few bytes: {index}"
        );
        let is_exact = report.was_aborted && !link.is_unix && !link.spec.filtered;
        let most = record.written.len() - if is_exact { own.len() } else { 0 };
        ensure!(report.unsent <= most, "`unsent` counts too many bytes: {index}");
    }
}
