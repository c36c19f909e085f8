//! Why a connection may end, and what has to be true when it does.

use std::io::ErrorKind;

use ae_core::Time;
use ae_net::{Net, Reason};

use super::{costs, observe, partner};
use crate::case::{Act, Callback, Route};
use crate::link::{Link, Report, Stop};
use crate::world::{Loop, World, ms};

/// Whether what has happened by `now` is a cause for `reason`.
fn is_caused(world: &World, link: &Link, reason: &Reason, now: Time) -> bool {
    let (record, peer, spec, other) = (&link.record, &link.peer, &link.spec, partner(world, link));
    let has_passed = |timeout: Option<u64>, since: Time| {
        let Some(timeout) = timeout.map(ms) else { return false };
        let (deadline, (from, until)) = (since.max(link.began) + timeout, world.busy);
        // A timeout that passes while the loop is busy is extended by as long as the loop was late.
        let extended = until + (until - (from + timeout)).min(timeout);
        // A connect or a handshake may have used its one extension under an earlier service's timeout.
        let may_have_used_it = record.has_moved && !record.has_opened;
        now >= deadline && (deadline <= from || now < until || now >= extended || may_have_used_it)
    };
    let is_half_closed = |link: &Link| {
        link.record.called_close_write
            || partner(world, link).is_some_and(Link::peer_may_have_ended)
    };
    // A filter's own bytes are no sign of life, and a close sends some itself.
    let delivery = |link: &Link| match link.spec.filtered {
        true if !link.peer.is_ready() || link.peer.fault.is_some() || is_half_closed(link) => {
            Time::default()
        }
        true if (link.record.written.is_empty() || !link.record.has_opened)
            && link.peer.received.is_empty() =>
        {
            Time::default()
        }
        true if link.peer.last_delivery == now => link.peer.earlier_delivery,
        _ => link.peer.last_delivery,
    };
    // A connection whose peer is gone reads ahead of `on_data`.
    let input = if peer.fault.is_some() {
        record.last_input.min(peer.last_arrival)
    } else if spec.filtered
        && link.reads_at_once()
        && peer.last_arrival < now
        && !world.has_nested
        && world.punctual_from == Time::default()
        && world.conditions.failure_rate == 0.0
        && !world.has_panicked
    {
        // A part of a record is a sign of life too.
        record.last_input.max(peer.last_arrival)
    } else {
        record.last_input
    };
    let is_cut_off = record.stop.is_some_and(|stop| now >= stop.deadline || !record.has_opened);
    let has_lingered = is_cut_off
        || link.peer_may_have_ended()
        || peer.fault.is_some()
        || has_passed(
            Some(spec.linger),
            if link.is_unix || spec.filtered { link.began } else { delivery(link) },
        );
    let can_fail = world.conditions.failure_rate > 0.0;
    match reason {
        Reason::Closed => {
            has_lingered
                && (record.called_close || other.is_some_and(|other| !other.is_undisturbed()))
        }
        Reason::PeerClosed => link.peer_may_have_ended(),
        Reason::Shutdown => {
            // A peer that has begun its handshake gets the time of the linger to finish it.
            let is_early = |stop: Stop| {
                now < (stop.at + ms(spec.linger)).min(stop.deadline)
                    && stop.had_spoken
                    && peer.fault.is_none()
                    && !link.peer_may_have_ended()
            };
            record.stop.is_some_and(|stop| !is_early(stop) || record.called_close) && has_lingered
        }
        Reason::Aborted => record.called_abort || other.is_some_and(|one| one.record.called_abort),
        Reason::CloseTimeout => {
            let may_be_closing = record.called_close
                || record.stop.is_some()
                || link.peer_may_have_ended()
                || other.is_some_and(|one| !one.is_undisturbed());
            record.stop.is_some_and(|stop| now >= stop.deadline)
                || may_be_closing && has_passed(Some(spec.close), delivery(link))
        }
        Reason::IdleTimeout => {
            let moved = delivery(link).max(other.map_or(input, |other| {
                Some(delivery(other)).filter(|&at| at > record.relayed_at).unwrap_or_default()
            }));
            has_passed(spec.idle, moved.max(record.last_timeouts[0]))
        }
        Reason::ReadTimeout => {
            has_passed(spec.read, input.max(record.paused_at).max(record.last_timeouts[1]))
        }
        Reason::InputLimit => {
            record.offered > record.consumed + spec.max_input && !record.is_paused
                || link.header.is_some()
        }
        Reason::OutputLimit => record.passed_max_output,
        Reason::MemoryLimit => record.may_be_evicted,
        Reason::ConnectFailed(error) if error.kind() == ErrorKind::TimedOut => {
            !peer.has_connected && has_passed(Some(spec.connect), link.began)
        }
        Reason::ConnectFailed(_) => {
            matches!(
                link.route,
                Some(Route::Refused | Route::Missing | Route::DeadName | Route::UnknownName)
            ) || link.route.is_some() && (can_fail || link.is_unix && peer.fault.is_some())
        }
        Reason::HandshakeFailed(_) => {
            // A handshake that waited its turn while the loop was busy gets that time, and no extension.
            let with_wait = link.began + ms(spec.handshake) + (world.busy.1 - world.busy.0);
            let is_late = has_passed(Some(spec.handshake), link.began) || now >= with_wait;
            spec.filtered && !record.has_opened && (peer.fault.is_some() || is_late)
        }
        _ => {
            let other_has_gone = other.is_some_and(|other| other.record.gone_at.is_some());
            peer.fault.is_some() || record.has_a_bad_file || other_has_gone
        }
    }
}

/// Checks that a connection whose key has just become stale had some reason to end. This is the
/// only check of that for a service without `on_close`.
pub(super) fn check_cause(el: &Loop, world: &mut World, index: usize) {
    use Reason::*;
    world.links[index].record.may_be_evicted =
        costs::may_be_evicted(el, world, &world.links[index]);
    let (link, timed_out) = (&world.links[index], || ErrorKind::TimedOut.into());
    let failures = [
        ConnectFailed(timed_out()),
        ConnectFailed(ErrorKind::Other.into()),
        HandshakeFailed(timed_out()),
    ];
    let timeouts =
        [IdleTimeout, ReadTimeout].into_iter().filter(|_| !link.spec.has(Callback::Timeout));
    let others = [
        Closed,
        PeerClosed,
        Shutdown,
        Aborted,
        CloseTimeout,
        InputLimit,
        OutputLimit,
        MemoryLimit,
        Error(timed_out()),
    ];
    let (mut reasons, now) =
        (failures.into_iter().chain(timeouts).chain(others), link.record.gone_at.unwrap());
    ensure!(
        reasons.any(|reason| is_caused(world, link, &reason, now)),
        "a connection ends for no reason: {index}"
    );
    world.links[index].record.was_idle = is_caused(world, link, &IdleTimeout, now);
}

pub(crate) fn on_timeout(el: &Loop, world: &mut World, index: usize, reason: &Reason) {
    let is_timeout = matches!(reason, Reason::IdleTimeout | Reason::ReadTimeout);
    let link = &world.links[index];
    ensure!(
        is_timeout && is_caused(world, link, reason, el.now()),
        "rule 4, a timeout is early: {reason:?} on {index}"
    );
    ensure!(
        !link.record.called_close && !link.record.is_in_on_data,
        "`on_timeout` is called out of turn"
    );
    let is_read = matches!(reason, Reason::ReadTimeout);
    ensure!(
        !is_read || !link.record.is_paused && !link.record.was_told_of_end,
        "the read timeout runs while nothing is read"
    );
    world.links[index].record.last_timeouts[usize::from(is_read)] = el.now();
}

pub(crate) fn on_close(el: &mut Loop, world: &mut World, index: usize, reason: &Reason) {
    observe(el, world);
    let link = &world.links[index];
    let (record, peer, conn) = (&link.record, &link.peer, link.conn.unwrap());
    ensure!(record.report.is_none(), "`on_close` comes twice");
    let Some(gone_at) = record.gone_at else {
        return ensure!(false, "the key works in `on_close`");
    };
    let name = format!("{reason:?}").split('(').next().unwrap_or_default().to_owned();
    ensure!(
        is_caused(world, link, reason, gone_at)
            || peer.last_delivery > gone_at
            || matches!(reason, Reason::IdleTimeout) && record.was_idle,
        "{name} has no cause: {reason} on {index}"
    );
    let is_timeout = matches!(reason, Reason::IdleTimeout | Reason::ReadTimeout);
    ensure!(
        !is_timeout || !link.spec.has(Callback::Timeout),
        "a timeout closes in place of `on_timeout`"
    );
    let own_error = (record.called_abort, record.passed_max_output);
    ensure!(
        own_error
            == (
                matches!(reason, Reason::Aborted) && own_error.0,
                matches!(reason, Reason::OutputLimit)
            ),
        "the program's own reason is lost: {reason}"
    );

    let takes_input = link.header.is_none()
        && link.spec.has(Callback::Data)
        && record.relay.is_none()
        && !record.called_close;
    let is_cut_off = record.stop.is_some_and(|stop| gone_at >= stop.deadline);
    match (reason, record.stop) {
        (Reason::Error(error), stop) if !record.has_a_bad_file => {
            let due = stop.map_or(peer.arrived, |stop| stop.arrived);
            ensure!(
                !takes_input || is_cut_off || record.offered >= due,
                "rule 1, an error hides input ({:?}): {error} on {index}",
                error.kind()
            );
            let is_its_own =
                partner(world, link).is_none_or(|other| other.record.gone_at.is_none());
            let names_alert = error.to_string().contains("alert");
            ensure!(
                names_alert || !peer.alert_has_arrived || !is_its_own,
                "the peer's alert is not the reason: {error}"
            );
        }
        (Reason::HandshakeFailed(error), _)
            if peer.alert_has_arrived && !record.has_moved && link.header.is_none() =>
        {
            ensure!(error.raw_os_error().is_none(), "the peer's alert is not the reason: {error}");
        }
        (Reason::Shutdown, Some(stop)) => {
            ensure!(
                !takes_input || is_cut_off || record.offered >= stop.arrived,
                "a graceful stop loses a request: {index}"
            );
        }
        _ => {}
    }
    let (Ok(unsent), Ok(relayed)) = (el.unsent(conn), el.relayed(conn)) else {
        return ensure!(false, "`unsent` or `relayed` fails in `on_close`");
    };
    ensure!(unsent == 0 || !reason.is_clean(), "rule 2, a clean close leaves output unsent");
    let has_left = matches!(peer.fault, Some((Act::Reset | Act::Leave, at)) if at < gone_at);
    let is_short =
        if link.is_unix { peer.received.len() } else { peer.wire_delivered } < record.written.len();
    ensure!(
        !reason.is_clean() || !has_left || !is_short || link.spec.filtered,
        "rule 2, a close is clean though the peer has left without the output"
    );
    let was_cut_off = matches!(reason, Reason::CloseTimeout);
    let is_owed = link.spec.has(Callback::Shutdown)
        && record.has_opened
        && !record.has_moved
        && !record.called_close
        && !record.called_close_write
        && !link.peer_may_have_ended()
        && record.relay.is_none();
    ensure!(
        !was_cut_off || !is_owed || record.was_told_of_shutdown,
        "a stop cuts a connection off without `on_shutdown`"
    );
    if reason.to_string().contains("other side of the relay") {
        let other = partner(world, link).filter(|other| !other.record.was_relayed_too_late);
        let report = other.and_then(|other| other.record.report);
        ensure!(
            report.is_none_or(|other| !other.is_clean),
            "a relay blames a side that ended well"
        );
        let can_deliver = record.has_opened && peer.fault.is_none();
        ensure!(unsent == 0 || !can_deliver, "a relay is reset before it has delivered");
    }
    let (is_clean, was_aborted) = (reason.is_clean(), matches!(reason, Reason::Aborted));
    let (unsent, relayed) = (unsent as usize, relayed as usize);
    world.links[index].record.report =
        Some(Report { is_clean, was_aborted, was_cut_off, unsent, relayed });
}

pub(crate) fn after_shutdown(el: &Loop, world: &mut World) {
    observe(el, world);
    for link in
        world.links.iter().filter(|link| link.conn.is_some() && link.record.gone_at.is_none())
    {
        let has_nothing = link.record.written.is_empty()
            && link.record.relay.is_none()
            && !link.spec.outlasts_clients;
        ensure!(
            link.peer.has_connected || !has_nothing,
            "a connection that never opened holds a stop up"
        );
    }
}

pub(crate) fn on_done(el: &Loop, world: &mut World, deadline: Time) {
    observe(el, world);
    let position = world.shutdowns.iter().position(|&other| other == deadline);
    world.shutdowns.swap_remove(position.expect("`done` runs once"));
    ensure!(el.now() <= deadline.max(world.punctual_from), "a shutdown outlasts its grace period");
    for link in world.links.iter().filter(|link| link.conn.is_some()) {
        let is_reported = link.record.report.is_some() || !link.spec.has(Callback::Close);
        ensure!(
            link.record.gone_at.is_some() && is_reported,
            "`done` comes before the last `on_close`"
        );
    }
}
