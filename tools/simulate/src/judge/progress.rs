//! What has to have happened once enough time has passed.

use ae_core::Time;
use ae_net::Net;

use super::callbacks::may_be_full;
use super::partner;
use crate::case::{Act, Callback, Reader, Route};
use crate::link::Link;
use crate::peer::Seen;
use crate::world::{Loop, World, ms};

/// A connection on which nothing has happened for this many milliseconds has done all that it will.
const SETTLED: u64 = 400;
/// How many milliseconds the delay of a packet and the shortest interval of a probe can add.
const SLACK: u64 = 35;

/// Checks each live connection, after a wait of so many turns and milliseconds. No callback is running.
pub(crate) fn while_waiting(el: &Loop, world: &mut World, wait: (u64, u64)) {
    super::observe(el, world);
    super::costs::at_rest(el, world, wait);
    let world = &*world;
    check_stops(el, world);
    for link in &world.links {
        check_opening(el, world, link);
        check_handshake_wait(world, link);
    }
    check_refusals(el, world);
    let live =
        || world.links.iter().filter(|link| link.conn.is_some() && link.record.gone_at.is_none());
    ensure!(
        (live().count()..=world.links.len()).contains(&el.connection_count()),
        "`connection_count` is wrong"
    );
    for (index, link) in
        world.links.iter().enumerate().filter(|one| one.1.peer.received.len() < 1000)
    {
        super::streams::check_bytes(world, link, index);
    }
    for link in live() {
        let other = partner(world, link);
        let since = link.last_event().max(other.map_or(link.began, Link::last_event));
        let since = since.max(other.and_then(|other| other.record.gone_at).unwrap_or_default());
        let quiet =
            Quiet { now: el.now(), since: since.max(world.punctual_from).max(world.last_shutdown) };
        let quiet = Quiet { since: quiet.since.max(stop_began(world, link)), ..quiet };
        if link.header.is_some() {
            continue;
        }
        super::relays::check_side(el, world, link);
        if quiet.exceeds(SETTLED) {
            check_flow(el, link, other);
        }
        // A send that fails for a while restarts a timeout unseen.
        let sends_nothing = link.record.has_opened
            && link.record.written.is_empty()
            && !link.spec.filtered
            && other.is_none();
        if world.conditions.failure_rate == 0.0 || sends_nothing {
            check_timeouts(el, link, other, quiet);
            super::relays::check_end(world, link, quiet.now - quiet.since);
        }
        // What the peer sends does not put the end of a close off, unless it is its own end.
        if let Some(at) = link
            .record
            .close_called_at
            .filter(|_| link.record.has_opened && link.peer.fault.is_none() && !link.peer.has_ended)
        {
            let since = at
                .max(link.peer.last_delivery)
                .max(link.peer.last_read)
                .max(world.punctual_from)
                .max(link.record.opened_at);
            let longest = if link.peer.reads_all() && link.peer.seen.is_some() {
                link.spec.linger
            } else {
                link.spec.close.max(link.spec.linger)
            };
            let is_late = Quiet { now: el.now(), since }.outlasts(longest + 200, since);
            ensure!(
                !is_late || world.conditions.failure_rate > 0.0,
                "a close outlasts its timeouts"
            );
        }
        let stops_late =
            world.shutdowns.iter().any(|&deadline| deadline.max(world.punctual_from) < el.now());
        ensure!(!stops_late, "a shutdown outlasts its grace period");
    }
    let has_run_out = el.connection_count() == 0
        && !world.shutdowns.is_empty()
        && el.now() > world.last_shutdown.max(world.punctual_from);
    ensure!(
        !has_run_out
            || world
                .links
                .iter()
                .any(|link| link.conn.is_none() || link.record.gone_at == Some(el.now())),
        "`done` waits though no connection is left"
    );
}

/// Returns a time by which the stop of a connection that outlasts the clients has begun for sure.
fn stop_began(world: &World, link: &Link) -> Time {
    if link.spec.outlasts_clients && link.record.stop.is_some() {
        world.clients_seen_at
    } else {
        Time::default()
    }
}

/// Checks that a connection opens whose peer does its part, even if the program has no key for it.
fn check_opening(el: &Loop, world: &World, link: &Link) {
    let (peer, quiet) =
        (&link.peer, Quiet { now: el.now(), since: link.last_event().max(world.punctual_from) });
    let waits = peer.has_connected
        && peer.appetite.is_none()
        && peer.fault.is_none()
        && peer.seen.is_none();
    if waits && quiet.exceeds(SETTLED) {
        ensure!(peer.is_ready(), "a handshake is stuck: {}", peer.stream);
        ensure!(
            link.record.has_opened || !link.spec.has(Callback::Open),
            "`on_open` does not come: {}",
            peer.stream
        );
    }
}

/// Checks that the wait behind other handshakes does not time out a client that answers at once.
fn check_handshake_wait(world: &World, link: &Link) {
    let (peer, spec, conditions) = (&link.peer, &link.spec, &world.conditions);
    // Delayed packets come in pieces, and a peer can act on only one in each of the loop's slow turns.
    let is_prompt = link.record.last_touched == Time::default()
        && peer.appetite.is_none()
        && peer.fault.is_none()
        && conditions.delay == 0
        && spec.handshake > 4 * conditions.hello_time;
    let is_welcome = link.listener.is_some_and(|service| world.listeners[service].is_some())
        && link.header.is_none()
        && spec.max_connections > world.links.len()
        && !world.has_shut_down
        && conditions.budget.is_none();
    let is_regular = conditions.failure_rate == 0.0 && world.busy == Default::default();
    if conditions.hello_time > 0
        && is_prompt
        && is_welcome
        && is_regular
        && spec.has(Callback::Open)
    {
        ensure!(
            link.conn.is_some() || peer.seen.is_none(),
            "a handshake times out while it waits its turn: {}",
            peer.stream
        );
    }
}

/// Checks that the program has heard of each client that a full listener has turned away.
fn check_refusals(el: &Loop, world: &World) {
    let is_refused = |link: &&Link| {
        let quiet = Quiet { now: el.now(), since: link.last_event().max(world.punctual_from) };
        let would_hear = link.spec.has(Callback::Open)
            && link.spec.has(Callback::AcceptError)
            && !link.spec.filtered;
        would_hear
            && link.route.is_none()
            && link.conn.is_none()
            && link.peer.has_connected
            && quiet.exceeds(SETTLED)
    };
    let is_exact = world.listeners.iter().all(Option::is_some)
        && !world.has_shut_down
        && world.conditions.failure_rate == 0.0;
    ensure!(
        !is_exact || world.links.iter().filter(is_refused).count() <= world.refusals,
        "`on_accept_error` does not come"
    );
}

/// Checks that the connections which have nothing to deliver do not hold a stop up.
fn check_stops(el: &Loop, world: &World) {
    for link in
        world.links.iter().filter(|link| link.record.gone_at.is_none() && link.peer.has_connected)
    {
        let (record, peer) = (&link.record, &link.peer);
        let Some(stop) =
            record.stop.filter(|_| record.relay.is_none() && world.conditions.failure_rate == 0.0)
        else {
            continue;
        };
        let quiet = Quiet {
            now: el.now(),
            since: stop.at.max(world.punctual_from).max(stop_began(world, link)),
        };
        let is_handshaking = link.spec.filtered
            && link.spec.has(Callback::Open)
            && !record.has_opened
            && !record.has_moved;
        if is_handshaking
            && record.written.is_empty()
            && (link.conn.is_some() || peer.incoming().is_some_and(|(_, has_end)| !has_end))
        {
            let longest = if peer.wire_arrived > 0 { link.spec.linger } else { 0 };
            ensure!(!quiet.exceeds(longest + SLACK), "a handshake holds a stop up");
        }
        let quiet =
            Quiet { since: quiet.since.max(record.paused_at).max(link.last_event()), ..quiet };
        if record.has_opened
            && record.is_paused
            && quiet.exceeds(1000 + SLACK)
            && link.peer.fault.is_none()
            && !record.called_close
        {
            let has_begun = match link.spec.has(Callback::Shutdown) {
                true => {
                    record.was_told_of_shutdown
                        || record.was_closed_by_stop
                        || link.peer_may_have_ended()
                }
                false => !peer.reads_all() || peer.seen.is_some(),
            };
            ensure!(has_begun, "a paused connection holds a stop up");
        }
    }
}

/// A time in which nothing has happened.
#[derive(Clone, Copy)]
struct Quiet {
    now: Time,
    since: Time,
}

impl Quiet {
    fn exceeds(self, millis: u64) -> bool {
        self.now > self.since + ms(millis)
    }

    /// Whether a timeout that began by `restart` is later than rule 4 allows.
    fn outlasts(self, timeout: u64, restart: Time) -> bool {
        Quiet { since: self.since.max(restart), ..self }.exceeds(timeout + timeout / 8 + SLACK)
    }
}

/// Checks that no byte and no end is stuck.
fn check_flow(el: &Loop, link: &Link, other: Option<&Link>) {
    let (record, peer, spec) = (&link.record, &link.peer, &link.spec);
    let is_open = record.has_opened || peer.has_connected && !spec.filtered;
    let reads_on = link.is_adopted()
        && spec.pause_when_full.is_none()
        && matches!(spec.reader, Reader::All | Reader::Frames(_))
        && record.unfed == 0;
    // A failed keep-alive empties a full queue at a time that nobody sees, and the offer is a turn later.
    let may_have_just_failed =
        peer.has_vanished && spec.keepalive.is_some() && record.has_been_full;
    let takes_input = is_open
        && !may_have_just_failed
        && !record.is_paused
        && (!may_be_full(el, link) || reads_on && !record.has_written_in_on_data);
    if takes_input
        && other.is_none()
        && !record.called_close
        && !record.may_be_closing
        && record.stop.is_none()
    {
        ensure!(
            !spec.has(Callback::Data) || record.offered >= peer.arrived,
            "input is not offered"
        );
        if peer.end_has_arrived && peer.fault.is_none() {
            ensure!(record.was_told_of_end || !spec.has(Callback::End), "`on_end` does not come");
            let closes = spec.closes_on_end() || record.called_close_write;
            ensure!(
                !closes || !peer.reads_all(),
                "a connection stays after both sides have finished"
            );
        }
    }
    // An adopted connection that is stalled reads on, until its answers have doubled the full output.
    let is_stalled = link.is_adopted()
        && spec.pause_when_full.is_none()
        && link.is_undisturbed()
        && other.is_none();
    if is_stalled
        && matches!(spec.reader, Reader::Answers(_))
        && spec.has(Callback::Data)
        && record.writes == record.answers
        && is_open
    {
        let (high, queued) = (spec.marks.1, link.queued(el));
        let overdraft = high.min((spec.max_output - high) / 2).max(1);
        // A new service has marks of its own, and so an overdraft of its own.
        ensure!(
            queued <= high + overdraft + 6 || record.has_moved,
            "rule 7, a stalled connection reads on for too long"
        );
        // The answer that fills the output again counts towards the overdraft.
        let has_more =
            matches!(spec.reader, Reader::Answers(len) if peer.arrived >= record.consumed + len);
        ensure!(
            !has_more || record.is_paused || queued + 3 >= spec.marks.0 + overdraft,
            "rule 7, a stalled connection does not read on"
        );
    }
    if peer.reads_all() && other.is_none_or(Link::is_sound) {
        ensure!(peer.received.len() >= record.written.len(), "output is not sent");
        let is_writing = !record.called_close && !record.called_close_write;
        let is_fed = record.unfed == 0 && !(record.awaits_drained && spec.has(Callback::Drained));
        // A stop may have ended the output before a move made it full.
        let has_ended = !is_writing || record.was_closed_by_stop && peer.seen == Some(Seen::End);
        ensure!(is_fed || has_ended || other.is_some(), "`on_drained` does not come");
        ensure!(
            !record.awaits_flush || !spec.has(Callback::Drained),
            "`on_drained` does not follow `poll_flush`"
        );
        ensure!(is_writing || peer.seen == Some(Seen::End), "the end is not sent");
        if let Some(source) =
            other.filter(|one| is_writing && link.is_sound() && !one.record.is_paused)
        {
            let due = source.peer.arrived.saturating_sub(source.record.consumed);
            let is_known = source.spec.has(Callback::Data);
            ensure!(
                !is_known || peer.received.len() >= record.written.len() + due,
                "a relay is stuck"
            );
            ensure!(
                !source.peer.end_has_arrived || peer.seen.is_some(),
                "a relay does not pass the end on"
            );
        }
    }
    let is_told = record.was_told_of_shutdown
        || record.was_closed_by_stop
        || record.called_close
        || link.peer_may_have_ended()
        || record.is_paused && other.is_none();
    let must_be_told = is_open
        && record.stop.is_some()
        && spec.has(Callback::Shutdown)
        && other.is_none_or(|other| {
            other.record.gone_at.is_none()
                && !other.record.called_close
                && !other.peer_may_have_ended()
        });
    ensure!(is_told || !must_be_told, "`on_shutdown` does not come");
}

/// Checks that no timeout is late, and that a dead peer is noticed.
fn check_timeouts(el: &Loop, link: &Link, other: Option<&Link>, quiet: Quiet) {
    let (record, peer, spec) = (&link.record, &link.peer, &link.spec);
    let never = Time::default();
    if !peer.has_connected {
        ensure!(!quiet.exceeds(spec.connect + SLACK), "a connect outlasts its timeout");
        let longest = match link.route {
            Some(Route::Silent) => spec.connect,
            Some(Route::Crowded(time)) => time + 50,
            Some(Route::Name { refused, silent }) => {
                250 * u64::from(silent) + SLACK * u64::from(refused)
            }
            _ => SLACK,
        };
        return ensure!(!quiet.exceeds(longest + 2 * SLACK), "a connect is stuck");
    }
    if !record.has_opened && spec.filtered {
        let is_handshaking = spec.has(Callback::Open) || !peer.is_ready() && link.route.is_none();
        return ensure!(
            !is_handshaking || !quiet.exceeds(spec.handshake + SLACK),
            "a handshake outlasts its timeout: {}",
            peer.stream
        );
    }
    let stops = record.stop.is_some()
        && !spec.has(Callback::Shutdown)
        && other.is_none()
        && !record.is_paused
        && !may_be_full(el, link);
    if record.called_close || stops {
        let start = record.stop.map_or(never, |stop| stop.at);
        ensure!(
            !quiet.outlasts(spec.close.max(spec.linger) + 200, start),
            "a close outlasts its timeouts"
        );
    }
    if link.is_undisturbed() && other.is_none_or(Link::is_undisturbed) {
        let [idle_told, read_told] = record.last_timeouts;
        // A stall lets input in, which restarts the timeouts. Without `on_data` nobody sees that.
        let may_stall = link.is_adopted() && spec.pause_when_full.is_none() && record.has_been_full;
        let stall = if may_stall && !spec.has(Callback::Data) { 250 } else { 0 };
        ensure!(
            !spec.idle.is_some_and(|idle| quiet.outlasts(idle + stall, idle_told)),
            "rule 4, the idle timeout is late"
        );
        let is_reading = !record.is_paused && other.is_none();
        ensure!(
            !is_reading || !spec.read.is_some_and(|read| quiet.outlasts(read + stall, read_told)),
            "rule 4, the read timeout is late"
        );
    }
    // A failed connection waits for the program or the relay to take the input that it has.
    let keeps_input = (record.is_paused || other.is_some())
        && (peer.sent() > record.consumed || peer.has_ended && !record.was_told_of_end);
    let is_owed = link.was_reset()
        && record.is_paused
        && other.is_none()
        && peer.arrived > record.consumed
        && record.awaits_drained
        && spec.has(Callback::Drained)
        && spec.has(Callback::Data)
        && !record.called_close
        && !record.called_close_write
        && !peer.has_ended
        && record.stop.is_none();
    ensure!(
        !is_owed || !quiet.exceeds(1000 + 2 * SLACK),
        "rule 1, a failed connection that was full gets no `on_drained`"
    );
    let longest = match peer.fault {
        _ if keeps_input => None,
        Some((Act::Reset, _)) if !link.is_unix => Some(1000),
        Some((Act::Reset | Act::Leave, _)) if record.was_told_of_end && link.is_unix => Some(1000),
        Some((Act::Vanish, _)) => spec.keepalive.map(|idle| 2 * idle + 1000),
        _ => None,
    };
    ensure!(
        !longest.is_some_and(|longest| quiet.exceeds(longest + 2 * SLACK)),
        "rule 8, a dead peer is not noticed"
    );
}
