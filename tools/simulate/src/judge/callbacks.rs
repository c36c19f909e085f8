//! What a callback may be told and when, and what a write may return.

use std::io::{self, ErrorKind};
use std::task::Poll;

use ae_net::{Flow, Listener, Net};

use super::streams::check_input;
use super::{observe, partner};
use crate::case::Callback;
use crate::link::Link;
use crate::world::{Loop, World};

/// The most that one read adds to kept input (rule 6).
const LARGEST_READ: usize = 64 << 10;

pub(crate) fn on_callback(el: &Loop, world: &mut World, index: usize, callback: Callback) {
    ensure!(!world.is_in_a_call, "a callback runs inside a call");
    observe(el, world);
    let link = &mut world.links[index];
    ensure!(
        link.record.gone_at.is_none(),
        "a connection that has ended gets a callback: {callback:?} on {index}"
    );
    ensure!(link.peer.has_connected, "a connection that has not connected gets a callback");
    ensure!(!link.record.had_early_input, "a filter takes input that it was to refuse");
    let is_first = !std::mem::replace(&mut link.record.has_opened, true);
    if is_first {
        link.record.opened_at = el.now();
    }
    let must_be_open = is_first && link.spec.has(Callback::Open);
    ensure!(
        (callback == Callback::Open) == must_be_open,
        "`on_open` does not come first and once: {index}"
    );

    let link = &world.links[index];
    let Some(listener) = link.listener else { return };
    let shares_listener = |other: &&Link| {
        other.route.is_none() && other.is_unix == link.is_unix && other.listener == link.listener
    };
    let open = world
        .links
        .iter()
        .filter(shares_listener)
        .filter(|one| one.conn.is_some() && one.record.gone_at.is_none());
    ensure!(
        open.count() <= world.services[listener].0.max_connections,
        "a listener passes `max_connections`"
    );
}

/// Whether the connection may be holding its input back because its output is full.
pub(super) fn may_be_full(el: &Loop, link: &Link) -> bool {
    let queued = link.conn.and_then(|conn| el.queued(conn).ok());
    link.pauses_when_full() && queued.is_some_and(|queued| queued > link.spec.marks.0)
}

pub(crate) fn on_data(el: &Loop, world: &mut World, index: usize, data: &[u8]) {
    check_input(world, index, data);
    let link = &mut world.links[index];
    let is_full = link.conn.and_then(|conn| el.queued(conn).ok()) >= Some(link.spec.marks.1);
    let reads_on = link.is_adopted() && link.spec.pause_when_full.is_none();
    ensure!(
        !is_full || !link.pauses_when_full() || reads_on,
        "`on_data` is called while the output is full"
    );
    let record = &mut link.record;
    ensure!(!data.is_empty(), "`on_data` gets nothing");
    ensure!(!record.is_in_on_data, "`on_data` is entered twice");
    ensure!(!record.is_paused, "`on_data` is called during a pause");
    let is_over = record.called_close || record.relay.is_some() || record.was_told_of_end;
    ensure!(!is_over, "`on_data` is called after `close`, `relay` or `on_end`");
    let is_plain_text = record.filter_began_at.is_some_and(|began| record.consumed < began);
    ensure!(!is_plain_text, "plain text is offered as if it had come through the filter");
    let kept = record.offered - record.consumed;
    ensure!(record.consumed + data.len() >= record.offered, "kept input is lost");
    if record.consumed + data.len() > record.offered {
        let most = link.spec.max_input;
        ensure!(
            record.has_moved || kept <= most && data.len() <= most + most.max(LARGEST_READ),
            "rule 6, input passes its limit"
        );
        (record.offered, record.last_input) = (record.consumed + data.len(), el.now());
    }
}

pub(crate) fn on_end(world: &mut World, index: usize, rest: &[u8]) {
    check_input(world, index, rest);
    let link = &mut world.links[index];
    let has_left = link.peer_may_have_ended() && !link.spec.filtered && !link.was_reset();
    ensure!(link.peer.has_ended || has_left, "rule 1, a cut input seems to end");
    let record = &mut link.record;
    let is_over = record.called_close || record.relay.is_some() || record.was_told_of_end;
    ensure!(!is_over && !record.is_in_on_data, "`on_end` is called out of turn");
    if link.spec.has(Callback::Data) {
        ensure!(record.consumed + rest.len() == record.offered, "`on_end` gets the wrong rest");
        let due = if link.peer.fault.is_some() { link.peer.arrived } else { link.peer.sent() };
        ensure!(record.offered >= due, "`on_end` comes before all input");
    }
    record.was_told_of_end = true;
}

/// Checks the result of `poll_flush`, which is `None` for an error.
pub(crate) fn flush(link: &mut Link, result: Option<Poll<()>>) {
    let is_sound = link.is_sound() && link.record.relay.is_none();
    ensure!(result.is_some() || !is_sound, "`poll_flush` fails on a sound connection");
    link.record.awaits_flush = result == Some(Poll::Pending);
    link.record.has_awaited_flush |= link.record.awaits_flush;
    if let Some((Poll::Ready(()), (in_kernel, has_end))) = result.zip(link.peer.incoming()) {
        let Link { record, peer, .. } = link;
        let has_all = peer.wire_delivered + in_kernel >= record.written.len();
        let is_ending = record.called_close || record.called_close_write;
        ensure!(has_all && (has_end || !is_ending), "`poll_flush` is ready too early");
    }
}

pub(crate) fn on_drained(el: &Loop, world: &mut World, index: usize) {
    let Link { record, conn, .. } = &mut world.links[index];
    record.awaits_flush &= conn.is_some_and(|conn| el.queued(conn).is_ok_and(|len| len > 0));
    let was_full = record.has_been_full || record.relay.is_some() || record.has_awaited_flush;
    ensure!(was_full, "`on_drained` comes though the output was never full");
    ensure!(
        !record.called_close && !record.called_close_write || record.has_awaited_flush,
        "`on_drained` comes after the output has ended"
    );
    record.awaits_drained = false;
}

pub(crate) fn on_shutdown(el: &Loop, world: &mut World, index: usize) {
    let link = &mut world.links[index];
    let is_held_back =
        link.pauses_when_full() && link.record.has_been_full || link.peer.fault.is_some();
    let is_offered =
        link.spec.has(Callback::Data) && link.record.relay.is_none() && !link.record.called_close;
    let record = &mut link.record;
    ensure!(record.stop.is_some(), "`on_shutdown` comes without a shutdown");
    ensure!(
        !std::mem::replace(&mut record.was_told_of_shutdown, true),
        "`on_shutdown` comes twice"
    );
    let is_early =
        record.stop.is_some_and(|stop| record.offered < stop.arrived && el.now() < stop.deadline);
    ensure!(
        !is_early || !is_offered || is_held_back,
        "`on_shutdown` comes before a request that had arrived"
    );
}

pub(crate) fn on_accept_error(el: &Loop, world: &mut World, listener: Listener, error: &io::Error) {
    ensure!(!world.is_in_a_call, "a callback runs inside a call");
    observe(el, world);
    let is_possible = if error.kind() == ErrorKind::QuotaExceeded {
        world.refusals += 1;
        match world.listeners.iter().position(|&one| one == Some(listener)) {
            Some(service) if !world.has_shut_down => may_be_at_limit(world, service),
            _ => world.services.iter().any(|(spec, _)| spec.max_connections < world.links.len()),
        }
    } else {
        // A client that has gone, or an interrupted call, is nothing that the program has to hear of.
        let is_harmless =
            matches!(error.kind(), ErrorKind::ConnectionAborted | ErrorKind::Interrupted);
        world.conditions.failure_rate > 0.0 && !is_harmless
    };
    ensure!(is_possible, "`on_accept_error` has no cause: {error}");
}

/// Whether the TCP listener of `service` can have as many connections as it may.
fn may_be_at_limit(world: &World, service: usize) -> bool {
    let spec = &world.services[service].0;
    let knows_all = spec.has(Callback::Open) && !spec.filtered;
    let clients = world.links.iter().filter(|link| {
        let is_open = link.record.gone_at.is_none() && (link.conn.is_some() || !knows_all);
        link.listener == Some(service) && link.route.is_none() && !link.is_unix && is_open
    });
    clients.count() >= spec.max_connections
}

/// Checks a write of `len` bytes, given what `queued` said before and after it.
pub(crate) fn write(
    el: &Loop,
    world: &World,
    index: usize,
    len: usize,
    (before, after): (Option<usize>, Option<usize>),
    result: Result<Flow, ErrorKind>,
) {
    let link = &world.links[index];
    let (record, (low, high), max_output) = (&link.record, link.spec.marks, link.spec.max_output);
    match (result, before, after) {
        (Ok(flow), Some(before), Some(after)) => {
            ensure!(
                !record.called_close && !record.called_close_write,
                "a write succeeds after the end"
            );
            ensure!(after > 0 || record.is_in_on_data, "a failed connection takes output");
            ensure!(
                after == before + len || after == 0 && link.peer.fault.is_some(),
                "`queued` is wrong"
            );
            ensure!(
                after <= max_output || record.has_sent_a_file,
                "rule 6, output passes its limit"
            );
            ensure!(
                if flow.is_full() { after > low } else { after < high },
                "a write returns the wrong flow"
            );
        }
        (Err(ErrorKind::QuotaExceeded), Some(before), None) => {
            ensure!(
                before + len > max_output || record.has_sent_a_file,
                "a write within the limit is refused"
            );
        }
        (Err(ErrorKind::NotConnected), None, None) => {}
        (Err(ErrorKind::NotConnected), Some(_), None) if world.conditions.budget.is_some() => {}
        (Err(ErrorKind::NotConnected), Some(_), Some(_)) => {
            ensure!(link.peer.fault.is_some(), "a sound connection has failed");
            let fits = record.written.len() + len <= max_output && !record.has_sent_a_file;
            ensure!(
                !record.is_in_on_data || !fits,
                "an answer to a failed connection's last input is refused"
            );
        }
        (Err(ErrorKind::BrokenPipe), Some(_), Some(_)) => {
            let stays_open =
                record.relay.is_some() || record.is_replying || !link.spec.closes_on_end();
            let is_writable = link.is_undisturbed()
                || link.is_sound() && stays_open && !record.called_close_write;
            // The budget can close the other side of a relay in this very call.
            let has_closed = |other: &Link| other.conn.is_some_and(|conn| el.queued(conn).is_err());
            let may_be_ended = !is_writable
                || partner(world, link)
                    .is_some_and(|other| !other.is_undisturbed() || has_closed(other));
            ensure!(may_be_ended, "the output has ended for no reason");
        }
        _ => ensure!(
            false,
            "a write has the wrong result: {result:?}, queued {before:?} and {after:?}"
        ),
    }
}
