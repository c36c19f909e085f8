//! Making a call of `Net`, checking its result, and recording it for the judge.

use std::fs::File;
use std::io::{self, ErrorKind, Write};
use std::ops::Range;
use std::rc::Rc;
use std::sync::atomic::{AtomicU64, Ordering};

use ae_net::sim::__private as bare;
use ae_net::{Address, Conn, Flow, Net};

use crate::case::{Call, Callback, Route, Who};
use crate::link::Stop;
use crate::peer::byte;
use crate::world::{self, Loop, SILENT, World, ms};
use crate::{changes, judge};

/// The payload of a panic that a step has asked for.
pub(crate) struct OnPurpose;

const MAX_LINKS: usize = 12;
pub(crate) const MAX_DEPTH: usize = 3;
/// The streams that the program makes up come after those of the peers.
const FIRST_OWN_STREAM: usize = 1000;
const FILE_STREAM: usize = 2000;

fn made_up(stream: usize, range: Range<usize>) -> Vec<u8> {
    range.map(|offset| byte(stream, offset)).collect()
}

fn temporary_file(content: &[u8]) -> Rc<File> {
    static COUNT: AtomicU64 = AtomicU64::new(0);
    let name =
        format!("ae-simulate-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
    let path = std::env::temp_dir().join(name);
    let mut file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
    std::fs::remove_file(path).and_then(|()| file.write_all(content)).unwrap();
    Rc::new(file)
}

thread_local! {
    static FILE: Rc<File> = temporary_file(&made_up(FILE_STREAM, 0..1 << 20));
}

/// Returns the link that `who` stands for, if the program has its key.
fn find(world: &World, this: Option<usize>, who: Who) -> Option<(usize, Conn)> {
    let newest = world.links.iter().rposition(|link| link.conn.is_some())?;
    let index = match who {
        Who::This => this.unwrap_or(newest),
        Who::Newest => newest,
        Who::Link(index) => index % world.links.len(),
    };
    Some((index, world.links[index].conn.filter(|_| world.links[index].header.is_none())?))
}

pub(crate) fn guarded<T>(el: &mut Loop, world: &mut World, call: impl FnOnce(&mut Loop) -> T) -> T {
    world.is_in_a_call = true;
    let result = call(el);
    world.is_in_a_call = false;
    result
}

/// Makes `call`. `this` is the link whose callback is running.
pub(crate) fn make(el: &mut Loop, world: &mut World, this: Option<usize>, call: Call) {
    use Call::*;
    trace!(el, "  {call:?}, with {} links", world.links.len());
    judge::observe(el, world);
    match call {
        Write(who, _)
        | Share(who, _)
        | File(who, _)
        | ShrinkingFile(who)
        | Feed(who, _)
        | Flush(who)
        | Pause(who)
        | Resume(who)
        | CloseWrite(who)
        | Close(who)
        | Abort(who)
        | Move(who, _)
        | StartFilter(who, ..)
        | HandOver(who, _)
        | SetTimeouts(who, ..) => {
            find(world, this, who).into_iter().for_each(|found| make_on(el, world, found, call));
        }
        Relay(a, b) => relay(el, world, find(world, this, a).zip(find(world, this, b))),
        Open(service, route) => _ = open(el, world, service, route),
        Proxy(who, service, route) => {
            let sides = find(world, this, who).zip(open(el, world, service, route));
            let is_new = sides.is_some_and(|(first, _)| {
                let link = &world.links[first.0];
                link.is_undisturbed() && link.record.relay.is_none()
            });
            relay(el, world, sides);
            let is_relayed = || world.links.last().is_some_and(|new| new.record.relay.is_some());
            ensure!(!is_new || is_relayed(), "a connect that fails at once cannot be relayed");
        }
        CloseListener(service) => {
            let Some(listener) = world.listeners[service].take() else { return };
            let is_closed = guarded(el, world, |el| el.close_listener(listener)).is_ok();
            ensure!(is_closed != world.has_shut_down, "a listener is not as it was left");
            ensure!(el.close_listener(listener).is_err(), "a listener is closed twice");
        }
        Shutdown(grace) => shutdown(el, world, grace),
        Nest(time) if world.depth <= MAX_DEPTH => {
            world.has_nested = true;
            world::wait(el, world, time);
            this.inspect(|&index| world.links[index].record.last_touched = el.now());
            world.punctual_from = world.punctual_from.max(el.now());
        }
        Nest(_) => {}
        Busy(time) => {
            world.busy = (el.now(), el.now() + ms(time));
            el.backend().control().advance(ms(time));
            world.punctual_from = world.punctual_from.max(el.now()) + ms(2 * time);
        }
        Panic => {
            world.has_panicked = true;
            std::panic::resume_unwind(Box::new(OnPurpose))
        }
    }
    judge::observe(el, world);
}

/// Aborts a connection whose header did not lead to a handshake.
pub(crate) fn give_up(el: &mut Loop, world: &mut World, index: usize) {
    let conn = world.links[index].conn.expect("a callback has given the key");
    make_on(el, world, (index, conn), Call::Abort(Who::This));
}

fn make_on(el: &mut Loop, world: &mut World, (index, conn): (usize, Conn), call: Call) {
    let link = &mut world.links[index];
    let (start, is_live) = (link.record.written.len(), link.record.gone_at.is_none());
    let own = |len| made_up(FIRST_OWN_STREAM + index, start..start + len);
    link.record.last_touched = el.now();
    match call {
        Call::Write(_, len) => {
            let data = own(len);
            write(el, world, index, &data, |el| el.write(conn, &data));
        }
        Call::Share(_, len) => {
            _ = write(el, world, index, &own(len), |el| el.write_shared(conn, own(len).into()))
        }
        Call::File(_, len) => {
            link.record.has_sent_a_file = true;
            let (data, range) =
                (made_up(FILE_STREAM, index..index + len), index as u64..(index + len) as u64);
            write(el, world, index, &data, |el| el.send_file(conn, FILE.with(Rc::clone), range));
        }
        Call::ShrinkingFile(_) => {
            link.record.has_sent_a_file = true;
            let file = temporary_file(&own(10));
            let flow =
                write(el, world, index, &own(10), |el| el.send_file(conn, file.clone(), 0..10));
            world.links[index].record.has_a_bad_file |= flow.is_some();
            file.set_len(0).unwrap();
        }
        Call::Feed(_, len) if link.spec.has(Callback::Drained) => {
            link.record.unfed += len.min(50 * link.spec.marks.1);
            feed(el, world, index);
        }
        Call::Feed(..) => {}
        Call::Flush(_) => {
            let result = guarded(el, world, |el| el.poll_flush(conn));
            judge::flush(&mut world.links[index], result.ok());
        }
        Call::Move(_, service) => changes::set_service(el, world, (index, conn), service),
        Call::StartFilter(_, service, early) => {
            changes::start_filter(el, world, (index, conn), service, early)
        }
        Call::HandOver(_, service) => changes::hand_over(el, world, (index, conn), service),
        Call::SetTimeouts(_, idle, read) => {
            changes::set_timeouts(el, world, (index, conn), [idle, read])
        }
        _ => {
            let record = &mut link.record;
            let (flag, value, act): (_, _, fn(&mut Loop, Conn) -> io::Result<()>) = match call {
                Call::Pause(_) => (&mut record.is_paused, true, Loop::pause),
                Call::Resume(_) => (&mut record.is_paused, false, Loop::resume),
                Call::CloseWrite(_) => (&mut record.called_close_write, true, Loop::close_write),
                Call::Close(_) => (&mut record.called_close, true, Loop::close),
                _ => (&mut record.called_abort, true, Loop::abort),
            };
            let is_change = is_live && std::mem::replace(flag, value) != value;
            if is_change && matches!(call, Call::Close(_)) {
                link.record.close_called_at = Some(el.now());
            }
            if is_change && matches!(call, Call::Pause(_) | Call::Resume(_)) {
                link.record.paused_at = el.now();
            }
            let result = guarded(el, world, |el| act(el, conn)).map_err(|error| error.kind());
            let expected = if is_live { Ok(()) } else { Err(ErrorKind::NotConnected) };
            ensure!(result == expected, "a call has the wrong result: {call:?} gives {result:?}");
            let was_aborted = world.links[index].record.called_abort;
            ensure!(!was_aborted || el.queued(conn).is_err(), "a connection outlives `abort`");
        }
    }
}

/// Makes a `call` that queues `data`, and returns the flow if it succeeds.
pub(crate) fn write(
    el: &mut Loop,
    world: &mut World,
    index: usize,
    data: &[u8],
    call: impl FnOnce(&mut Loop) -> io::Result<Flow>,
) -> Option<Flow> {
    let conn = world.links[index].conn?;
    let before = el.queued(conn).ok();
    world.links[index].record.largest_write =
        world.links[index].record.largest_write.max(data.len());
    let result = guarded(el, world, call).map_err(|error| error.kind());
    judge::write(el, world, index, data.len(), (before, el.queued(conn).ok()), result);
    judge::after_write(el, world);
    let record = &mut world.links[index].record;
    record.passed_max_output |= result == Err(ErrorKind::QuotaExceeded);
    record.awaits_drained |= result == Ok(Flow::Full);
    record.has_been_full |= record.awaits_drained;
    record.writes += 1;
    record.has_written_in_on_data |= record.is_in_on_data;
    record.written.extend(if result.is_ok() { data } else { &[] });
    record.last_touched = el.now();
    result.ok()
}

/// Writes more of the reply that is being fed, until the output is full.
pub(crate) fn feed(el: &mut Loop, world: &mut World, index: usize) {
    while let (link, Some(conn)) = (&world.links[index], world.links[index].conn)
        && link.record.unfed > 0
    {
        let (start, len) =
            (link.record.written.len(), link.record.unfed.min(1 + link.spec.marks.1 / 2));
        let data = made_up(FIRST_OWN_STREAM + index, start..start + len);
        let flow = write(el, world, index, &data, |el| el.write(conn, &data));
        let unfed = &mut world.links[index].record.unfed;
        *unfed = flow.map_or(0, |_| *unfed - len);
        if flow != Some(Flow::Open) {
            return;
        }
    }
}

fn relay(el: &mut Loop, world: &mut World, sides: Option<((usize, Conn), (usize, Conn))>) {
    let Some(((a, key_a), (b, key_b))) = sides else { return };
    let result = guarded(el, world, |el| el.relay(key_a, key_b));
    let is_possible = a != b
        && [a, b].iter().all(|&side| {
            let record = &world.links[side].record;
            let has_ended = record.has_opened && record.gone_at.is_some();
            record.relay.is_none()
                && !record.called_close
                && !record.called_close_write
                && !has_ended
        });
    let is_certain =
        is_possible && world.links[a].is_undisturbed() && world.links[b].is_undisturbed();
    ensure!(
        if result.is_ok() { is_possible } else { !is_certain },
        "`relay` has the wrong result: {result:?}"
    );
    for (side, other) in [(a, b), (b, a)].into_iter().filter(|_| result.is_ok()) {
        let record = &mut world.links[side].record;
        record.relayed_at = el.now();
        record.was_relayed_too_late = record.gone_at.is_some();
        (record.relay, record.last_touched) = (Some((other, record.written.len())), el.now());
    }
}

fn open(el: &mut Loop, world: &mut World, service: usize, route: Route) -> Option<(usize, Conn)> {
    if world.links.len() >= MAX_LINKS {
        return None;
    }
    let is_unix =
        matches!(route, Route::Unix | Route::Crowded(_) | Route::Missing | Route::AdoptUnix);
    let index = world.add_link(service, Some(route), is_unix, el.now());
    let (port, network) = (1000 + index as u16, world.network.clone());
    let own = if is_unix {
        Address::Unix(format!("/peer/{index}").into())
    } else {
        ([10, 1, 0, 1], port).into()
    };
    let (listener, service) =
        (bare::listen(&network, &own, 1).unwrap(), world.services[service].1[1].clone());
    let name = |host: String| Address::Name(format!("{host}:{port}"));
    let target = match route {
        Route::Refused => ([10, 9, 9, 8], port).into(),
        Route::Missing => Address::Unix("/missing".into()),
        Route::Silent => SILENT.into(),
        Route::Name { refused, silent } => {
            name("r".repeat(refused.into()) + &"s".repeat(silent.into()) + "ws")
        }
        Route::DeadName => name("rr".into()),
        Route::UnknownName => name("x".into()),
        _ => own,
    };
    let result = if let Route::Crowded(time) = route {
        drop(bare::connect(&network, target.clone(), &target));
        el.call_after(ms(time), move |_, world| {
            drop(listener.accept());
            world.links[index].peer.listener = Some(listener);
        });
        guarded(el, world, |el| el.connect(target, service))
    } else {
        world.links[index].peer.listener = Some(listener);
        guarded(el, world, |el| match route {
            Route::AdoptTcp | Route::AdoptUnix => bare::adopt(el, &network, &target, service),
            _ => el.connect(target, service),
        })
    };
    let (is_stopping, can_fail) =
        (!world.shutdowns.is_empty(), world.conditions.failure_rate > 0.0);
    let is_right = match world.links[index].spec.outlasts_clients && is_stopping {
        true => result.is_ok() || can_fail || !judge::has_clients(el, world),
        false => result.is_ok() != is_stopping || result.is_err() && can_fail,
    };
    ensure!(is_right, "opening has the wrong result: {result:?}");
    let has_socket = !matches!(
        route,
        Route::Missing | Route::Name { .. } | Route::DeadName | Route::UnknownName
    );
    let has_address = result.iter().all(|&conn| el.local_address(conn).is_ok());
    ensure!(has_address || !has_socket, "a connect to an address has no local address");
    world.links[index].conn = result.ok();
    Some((index, world.links[index].conn?))
}

fn shutdown(el: &mut Loop, world: &mut World, grace: u64) {
    let deadline = el.now() + ms(grace);
    for link in world.links.iter_mut().filter(|link| {
        link.record.gone_at.is_none() && (!link.spec.outlasts_clients || link.record.stop.is_some())
    }) {
        let stop = link.record.stop.get_or_insert(Stop {
            at: el.now(),
            arrived: link.peer.arrived,
            had_spoken: link.peer.wire_arrived > 0,
            deadline,
        });
        stop.deadline = stop.deadline.min(deadline);
    }
    (world.has_shut_down, world.last_shutdown) = (true, el.now());
    world.shutdowns.push(deadline);
    world.clients_seen_at = ae_core::Time::MAX;
    guarded(el, world, |el| {
        el.shutdown(ms(grace), move |el, world| judge::on_done(el, world, deadline))
    });
    let late = el.listen(([0; 4], 99), world.services[0].1[0].clone());
    ensure!(late.is_err(), "a listener opens during a shutdown");
    judge::after_shutdown(el, world);
}
