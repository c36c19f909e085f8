//! What connections may cost: memory, the work of one turn, and wake-ups while nothing happens.

use std::time::Duration;

use ae_core::Time;
use ae_net::Net;

use super::partner;
use crate::calls::MAX_DEPTH;
use crate::case::{Callback, Reader, Route};
use crate::link::Link;
use crate::world::{Loop, World, ms};

/// By how much the connections may pass the budget before a turn ends.
const SLACK: usize = 1 << 20;

fn live(world: &World) -> impl Iterator<Item = &Link> {
    world.links.iter().filter(|link| link.conn.is_some() && link.record.gone_at.is_none())
}

/// The input that the connection is known to keep.
fn kept(link: &Link) -> usize {
    let record = &link.record;
    let keeps = link.is_sound() && record.relay.is_none() && !link.peer.has_ended;
    if keeps { record.offered - record.consumed } else { 0 }
}

/// More than a connection can hold, judging by what it has been sent and given.
pub(super) fn most_memory(world: &World, link: &Link) -> usize {
    let relayed =
        partner(world, link).map_or(0, |other| other.peer.wire_arrived.max(other.peer.sent()));
    let bytes = link.peer.wire_arrived.max(link.peer.sent())
        + link.record.written.len()
        + link.record.largest_write
        + relayed;
    16 * bytes + 400 * link.record.writes + 1024
}

/// Checks the order in which the budget closes connections, when one has just been closed.
pub(super) fn may_be_evicted(el: &Loop, world: &World, link: &Link) -> bool {
    // Those that are known to hold more are closed first, and so do not count against this one.
    let holds_more = |other: &&Link| {
        !other.peer.has_connected
            && !other.record.has_sent_a_file
            && other.record.written.len() > most_memory(world, link)
    };
    let total: usize =
        world.links.iter().filter(|one| !holds_more(one)).map(|one| most_memory(world, one)).sum();
    let is_larger =
        |other: &Link| !other.record.has_sent_a_file && other.queued(el) > most_memory(world, link);
    let holds_nothing = link.spec.reader == Reader::All
        && link.spec.has(Callback::Data)
        && link.record.largest_write == 0
        && !link.spec.filtered
        && link.header.is_none()
        && link.reads_at_once()
        && !world.has_nested
        && !world.has_panicked
        && total < SLACK;
    world.conditions.budget.is_some_and(|budget| total > budget)
        && !live(world).any(is_larger)
        && !holds_nothing
}

/// Checks the budget in the middle of a turn.
pub(crate) fn after_write(el: &Loop, world: &World) {
    let Some(budget) = world.conditions.budget else { return };
    let queued: usize =
        live(world).filter(|link| !link.record.has_sent_a_file).map(|link| link.queued(el)).sum();
    ensure!(queued <= budget + SLACK, "writes take the connections far past the budget");
}

/// Checks a turn, once its flush is over.
pub(crate) fn after_flush(el: &Loop, world: &mut World) {
    let is_within = world.conditions.budget.is_none_or(|budget| el.memory_in_use() <= budget);
    ensure!(is_within || world.depth > 0, "the connections hold more than the budget");
    let (since, spent) = std::mem::replace(&mut world.handshakes, (el.now(), Duration::ZERO));
    // The step that uses the share up is finished.
    let share = (el.now() - since) / 5 + world.effort.per_hello;
    ensure!(spent <= share, "handshakes take too much of a turn");
    let is_regular =
        !world.has_panicked && !world.has_nested && world.conditions.failure_rate == 0.0;
    for link in &mut world.links {
        let (pauses, record) = (link.pauses_when_full(), &link.record);
        let reads_freely = record.has_opened
            && link.is_undisturbed()
            && link.spec.has(Callback::Data)
            && matches!(link.spec.reader, Reader::All | Reader::Nothing);
        let is_plain = !link.spec.filtered
            && link.header.is_none()
            && record.relay.is_none()
            && !record.has_moved;
        let reads_freely = reads_freely
            && is_plain
            && is_regular
            && record.writes == 0
            && !record.is_paused
            && record.paused_at == Time::default();
        let now = [
            record.offered,
            record.consumed,
            record.written.len(),
            if reads_freely { link.peer.arrived } else { 0 },
        ];
        let [offered, consumed, written, due] =
            std::mem::replace(&mut link.record.at_last_turn, now);
        let record = &link.record;
        ensure!(
            !reads_freely || record.offered >= due.min(offered + (256 << 10)),
            "a connection reads too little in one turn"
        );
        let most = if record.consumed > consumed && link.spec.reader == Reader::All {
            256 << 10
        } else {
            1 << 20
        };
        // The turns that others were nested in go on with no flush between them.
        let most = if world.has_nested { (MAX_DEPTH + 1) * most } else { most };
        // A panic cuts a turn short, and what that turn had left comes on top of the next.
        ensure!(
            record.offered - offered <= most || world.has_panicked || record.has_moved,
            "a connection reads too much in one turn"
        );
        // Nothing holds back the answers of a failed connection but its allowance for a turn.
        let is_paced = matches!(link.spec.reader, Reader::Answers(_))
            && record.writes == record.answers
            && !record.has_moved
            && pauses;
        ensure!(
            !is_paced || record.written.len() - written <= 3 * (link.spec.marks.1 + 3),
            "a connection answers too much in one turn"
        );
    }
}

/// Checks a loop in which no callback is running. It took `turns` turns in the last `millis`.
pub(super) fn at_rest(el: &Loop, world: &mut World, (turns, millis): (u64, u64)) {
    let earlier = std::mem::take(&mut world.rest);
    let least: usize = live(world)
        .map(|link| {
            kept(link)
                + if link.record.has_sent_a_file || link.record.relay.is_some() {
                    0
                } else {
                    link.queued(el)
                }
        })
        .sum();
    ensure!(el.memory_in_use() >= least, "`memory_in_use` counts too little");
    let most: usize = world.links.iter().map(|link| most_memory(world, link)).sum();
    ensure!(el.memory_in_use() <= most, "the connections hold far more than their bytes");
    let is_known = world.links.iter().all(|link| link.conn.is_some() || link.route.is_some());
    let quiet_for = |time| {
        world.links.iter().all(|link| {
            el.now()
                > link
                    .last_event()
                    .max(link.record.gone_at.unwrap_or_default())
                    .max(world.punctual_from)
                    .max(world.last_shutdown)
                    + ms(time + millis)
        })
    };
    if !is_known || !quiet_for(500) || world.conditions.failure_rate > 0.0 {
        return;
    }
    if live(world).all(|link| {
        !link.spec.filtered
            && link.header.is_none()
            && link.record.relay.is_none()
            && link.queued(el) == 0
            && link.spec.has(Callback::Data)
    }) {
        let unconsumed = live(world).map(|link| {
            // A peer that has left no longer sees what arrives.
            let arrived =
                if link.peer.fault.is_some() { link.peer.sent() } else { link.peer.arrived };
            let len = arrived.max(link.record.offered).saturating_sub(link.record.consumed);
            if link.record.called_close { 0 } else { len }
        });
        let most: usize = unconsumed.map(|len| if len > 0 { 2 * len + 1024 } else { 0 }).sum();
        ensure!(el.memory_in_use() <= most, "kept input costs more than twice its size");
    }
    let intervals: Option<Vec<_>> =
        live(world).map(|link| shortest_interval(el, world, link)).collect();
    let Some(intervals) = intervals else { return };
    world.rest = [earlier[0] + turns, earlier[1] + millis, earlier[2] + 1];
    let [turns, millis, waits] = world.rest;
    let most: u64 = intervals.iter().flatten().map(|interval| 3 * millis / interval + 5).sum();
    // Each wait's own timer takes a turn, and so do a trim of the pool and, for each link, a timer that
    // is out of date or that crowds a server.
    ensure!(
        turns <= most + waits + 1 + world.links.len() as u64,
        "the loop wakes up too often: {turns} turns in {millis} ms"
    );
    let has_timeout = |link: &Link| {
        link.spec.idle.or(link.spec.read).is_some()
            || link.record.has_moved
            || link.record.has_new_timeouts
            || !link.record.has_opened
            || !link.is_undisturbed() && !link.only_waits()
    };
    // The network has a timer of its own for a vanished peer, and so has a step that crowds a server.
    let is_crowded = |link: &Link| matches!(link.route, Some(Route::Crowded(_)));
    let has_timers = live(world)
        .any(|link| has_timeout(link) || link.record.relay.is_some() || link.is_adopted())
        || world.links.iter().any(|link| link.peer.has_vanished || is_crowded(link));
    ensure!(
        el.timer_count() == 0 || has_timers || !world.shutdowns.is_empty(),
        "rule 8, a check for a dead peer keeps the loop from being idle"
    );
}

/// Returns how many milliseconds the timers of a quiet connection are apart at least, which is `None`
/// if it needs no timer. The outer `None` means that the judge cannot tell.
fn shortest_interval(el: &Loop, world: &World, link: &Link) -> Option<Option<u64>> {
    let (record, spec) = (&link.record, &link.spec);
    let other = partner(world, link);
    if !record.has_opened
        || !link.is_sound()
        || other.is_some_and(|other| !other.is_sound())
        || link.peer.has_ended && spec.closes_on_end()
    {
        return Some(Some(10)).filter(|_| link.peer.has_connected);
    }
    let is_sending = !link.peer.reads_all() && (!record.written.is_empty() || spec.filtered)
        || link.queued(el) > 0
        || other.is_some();
    let timeout = spec.idle.into_iter().chain(spec.read).min();
    let progress = timeout
        .or(link.is_adopted().then_some(80))
        .filter(|_| is_sending)
        .map(|timeout| (timeout / 8).max(10));
    let keepalive = spec
        .keepalive
        .filter(|_| !link.is_unix && (is_sending || record.called_close_write))
        .map(|idle| idle / 8);
    let dead_peer = (record.is_paused || link.peer.has_ended || other.is_some()).then_some(400);
    // Two timeouts wake the loop independently.
    let both = spec.idle.and(spec.read).and(timeout).map(|timeout| timeout / 2);
    Some([both, timeout, progress, keepalive, dead_peer].into_iter().flatten().min())
}
