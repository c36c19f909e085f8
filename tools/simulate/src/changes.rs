//! The calls that change a connection during its life, and what they change in its record.

use std::io::{self, ErrorKind};
use std::rc::Rc;

use ae_net::sim::__private as bare;
use ae_net::{Conn, EarlyInput, Net};

use crate::calls::guarded;
use crate::case::{Act, Callback, Route, Spec};
use crate::judge;
use crate::link::Stop;
use crate::world::{Loop, World, ms};

/// Returns the spec of `service`, if the judge can follow the link's input into it. It cannot tell how
/// much a service without `on_data` has consumed.
fn target(world: &World, index: usize, service: usize) -> Option<Spec> {
    let spec = &world.services[service].0;
    (spec.has(Callback::Data) && world.links[index].spec.has(Callback::Data))
        .then(|| Spec::clone(spec))
}

/// Records that a link has a new service, to which it is as a new connection.
fn record_move(el: &Loop, world: &mut World, index: usize, spec: Spec) {
    let (link, deadline) = (&mut world.links[index], world.shutdowns.iter().min());
    let queued = link.queued(el);
    let record = &mut link.record;
    (record.has_been_open, record.has_moved) = (record.has_been_open || record.has_opened, true);
    (record.has_opened, record.was_told_of_end, record.was_told_of_shutdown) =
        (false, false, false);
    (record.last_touched, record.unfed) = (el.now(), 0);
    // Output that is full stays so until it is down to the new low mark.
    let was_full = record.awaits_drained && link.spec.has(Callback::Drained);
    record.awaits_drained = queued >= spec.marks.1 || was_full && queued > 0;
    record.awaits_flush = false;
    record.may_be_closing |= (link.spec.closes_on_end() || record.called_close_write)
        && (link.peer.has_ended || link.peer.fault.is_some());
    record.was_closed_by_stop |= record.stop.is_some() && !link.spec.has(Callback::Shutdown);
    record.has_been_full |= !record.written.is_empty();
    // A stop begins anew, but a connection that it has made close goes on closing.
    record.stop =
        record.stop.map(|stop| Stop { at: el.now(), arrived: 0, had_spoken: false, ..stop });
    if let Some(&deadline) = deadline.filter(|_| !spec.outlasts_clients) {
        record.stop.get_or_insert(Stop { at: el.now(), arrived: 0, had_spoken: false, deadline });
    }
    link.spec = Rc::new(spec);
}

pub(crate) fn set_service(
    el: &mut Loop,
    world: &mut World,
    (index, conn): (usize, Conn),
    service: usize,
) {
    let Some(spec) = target(world, index, service) else { return };
    let new = world.services[service].1[0].clone();
    let is_moved = guarded(el, world, |el| el.set_service(conn, new)).is_ok();
    ensure!(
        is_moved == world.links[index].record.gone_at.is_none(),
        "`set_service` has the wrong result"
    );
    if is_moved {
        record_move(el, world, index, Spec { filtered: world.links[index].spec.filtered, ..spec });
    }
}

pub(crate) fn set_timeouts(
    el: &mut Loop,
    world: &mut World,
    (index, conn): (usize, Conn),
    [idle, read]: [Option<u64>; 2],
) {
    if guarded(el, world, |el| el.set_timeouts(conn, idle.map(ms), read.map(ms))).is_ok() {
        let link = &mut world.links[index];
        link.spec = Rc::new(Spec { idle, read, ..Spec::clone(&link.spec) });
        link.record.has_new_timeouts = true;
        (link.record.last_touched, link.record.last_timeouts) = (el.now(), [el.now(); 2]);
    }
}

/// Checks the result of a call that needs a plain connection which is open for output. The other
/// rules show that a refusal has left the connection whole.
fn check_result<T>(world: &World, index: usize, result: &io::Result<T>, may_fail: bool) {
    let link = &world.links[index];
    let record = &link.record;
    let is_possible = !link.spec.filtered
        && record.relay.is_none()
        && !record.called_close
        && !record.called_close_write;
    let is_certain = is_possible && link.is_undisturbed() && record.has_opened && !may_fail;
    let result = result.as_ref().map(drop).map_err(io::Error::kind);
    ensure!(
        if result.is_ok() { is_possible } else { !is_certain },
        "a change has the wrong result: {result:?}"
    );
    ensure!(
        record.gone_at.is_none() || result == Err(ErrorKind::NotConnected),
        "a stale key changes a connection"
    );
}

/// Starts a filter. Unless the peer has begun its handshake behind a header, it begins now, so any of
/// its earlier bytes that `on_data` leaves are plain text in the way of the handshake.
pub(crate) fn start_filter(
    el: &mut Loop,
    world: &mut World,
    (index, conn): (usize, Conn),
    service: usize,
    early: EarlyInput,
) {
    let Some(spec) = target(world, index, service) else { return };
    let is_client = world.links[index].route.is_some();
    let new = world.services[service].1[usize::from(is_client)].clone();
    let result = guarded(el, world, |el| el.start_filter(conn, new, early));
    check_result(world, index, &result, !spec.filtered);
    if result.is_err() {
        return;
    }
    ensure!(spec.filtered, "a service without a filter starts one");
    let session = world.new_session(index, !is_client);
    record_move(el, world, index, spec);
    let link = &mut world.links[index];
    link.began = el.now();
    link.record.filter_began_at = Some(link.peer.sent());
    link.peer.start_session(session, link.record.written.len());
    if link.peer.has_ended || link.peer.sent() > link.record.consumed {
        link.peer.fault.get_or_insert((Act::BadRecord, el.now()));
    }
}

/// Detaches a connection and has a plain service adopt it.
pub(crate) fn hand_over(
    el: &mut Loop,
    world: &mut World,
    (index, conn): (usize, Conn),
    service: usize,
) {
    // A failure to adopt would lose the connection, as it does a socket that is given to `adopt`.
    let can_adopt = world.shutdowns.is_empty() && world.conditions.failure_rate == 0.0;
    let Some(spec) = target(world, index, service).filter(|spec| can_adopt && !spec.filtered)
    else {
        return;
    };
    let new = world.services[service].1[0].clone();
    let result = guarded(el, world, |el| bare::hand_over(el, conn, new));
    let record = &world.links[index].record;
    check_result(world, index, &result, record.is_in_on_data || record.has_sent_a_file);
    let Ok(new) = result else { return };
    ensure!(!record.is_in_on_data && el.queued(conn).is_err(), "a detached connection goes on");
    world.detached.extend(world.links[index].spec.has(Callback::Close).then_some(conn));
    record_move(el, world, index, spec);
    let link = &mut world.links[index];
    link.route = Some(if link.is_unix { Route::AdoptUnix } else { Route::AdoptTcp });
    (link.conn, link.record.is_paused) = (Some(new), false);
    judge::observe(el, world);
}
