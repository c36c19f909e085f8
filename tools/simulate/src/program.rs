//! The services of a case. Each callback has the judge look at what it is told, does what its
//! service does, and makes the calls that a step has armed it with.

use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::rc::Rc;

use ae_net::{Address, Conn, EarlyInput, Net, Reason, Service};
use ae_testkit::sim::Sim;
use ae_tls::TlsService;

use crate::case::{Act, Call, Callback, Reader, Spec, Who};
use crate::records::{Effort, Records};
use crate::session::TLS;
use crate::world::{Loop, Roles, SILENT, World, ms};
use crate::{Layer, calls, changes, judge};

/// Makes the service of `spec` twice: as a filter's server, and as its client.
pub(crate) fn services(spec: &Spec, layer: Layer, effort: &Rc<Effort>, index: usize) -> Roles {
    let mut service = Service::new()
        .marks(spec.marks.0, spec.marks.1)
        .max_input(spec.max_input)
        .max_output(spec.max_output)
        .max_connections(spec.max_connections)
        .idle_timeout(spec.idle.map(ms))
        .read_timeout(spec.read.map(ms))
        .keepalive(spec.keepalive.map(ms))
        .connect_timeout(ms(spec.connect))
        .handshake_timeout(ms(spec.handshake))
        .close_timeout(ms(spec.close))
        .linger(ms(spec.linger))
        .outlasts_clients(spec.outlasts_clients)
        .resolver(resolver);
    if let Some(pause) = spec.pause_when_full {
        service = service.pause_when_full(pause);
    }
    if let Some(close) = spec.close_on_end {
        service = service.close_on_end(close);
    }
    let service = spec.callbacks.iter().fold(service, |service, &one| with_callback(service, one));
    [false, true].map(|is_client| match (spec.filtered, layer, service.clone()) {
        (false, _, service) => service,
        (_, Layer::Records, service) => {
            let effort = Rc::clone(effort);
            service.filter(move |_| Ok(Records::new(is_client, Some(effort.clone()))))
        }
        (_, _, service) if is_client => {
            service.tls_client_for(TLS.clients[index % 2].clone(), "localhost")
        }
        (_, _, service) => service.tls_server(TLS.server.clone()),
    })
}

/// Each letter of a name stands for an address: one that refuses, is silent, works, or is any.
fn resolver(host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let address = |letter| match letter {
        'r' => Ok(([10, 9, 9, 8], port).into()),
        's' => Ok(SILENT.into()),
        'w' => Ok(([10, 1, 0, 1], port).into()),
        'a' => Ok(([0; 4], port).into()),
        _ => Err(io::ErrorKind::NotFound.into()),
    };
    host.chars().map(address).collect()
}

fn with_callback(service: Service<World, Sim>, callback: Callback) -> Service<World, Sim> {
    match callback {
        Callback::Open => service.on_open(|el, world, conn| {
            let index = enter(el, world, conn, Callback::Open);
            run_armed(el, world, Some(index), Callback::Open);
        }),
        Callback::Data => service.on_data(on_data),
        Callback::End => service.on_end(on_end),
        Callback::Drained => service.on_drained(|el, world, conn| {
            let index = enter(el, world, conn, Callback::Drained);
            judge::on_drained(el, world, index);
            world.links[index].record.is_replying = !world.links[index].record.has_awaited_flush;
            calls::feed(el, world, index);
            world.links[index].record.is_replying = false;
            run_armed(el, world, Some(index), Callback::Drained);
        }),
        Callback::Timeout => service.on_timeout(|el, world, conn, reason| {
            let index = enter(el, world, conn, Callback::Timeout);
            judge::on_timeout(el, world, index, &reason);
            run_armed(el, world, Some(index), Callback::Timeout);
        }),
        Callback::Shutdown => service.on_shutdown(|el, world, conn| {
            let index = enter(el, world, conn, Callback::Shutdown);
            judge::on_shutdown(el, world, index);
            run_armed(el, world, Some(index), Callback::Shutdown);
        }),
        Callback::Close => service.on_close(|el, world, conn, reason| {
            ensure!(!world.is_in_a_call, "a callback runs inside a call");
            let index = world.links.iter().position(|link| link.conn == Some(conn));
            trace!(el, "{index:?}: on Close, {reason}");
            match index {
                Some(index) => judge::on_close(el, world, index, &reason),
                None if matches!(reason, Reason::Detached) => {
                    ensure!(el.unsent(conn).is_ok_and(|len| len == 0), "a detach drops output");
                    let position = world.detached.iter().position(|&detached| detached == conn);
                    world
                        .detached
                        .remove(position.expect("a detached connection is reported once"));
                }
                None => world.unknown_closes += 1,
            }
            run_armed(el, world, index, Callback::Close);
        }),
        Callback::AcceptError => service.on_accept_error(|el, world, listener, error| {
            judge::on_accept_error(el, world, listener, &error);
            run_armed(el, world, None, Callback::AcceptError);
        }),
    }
}

/// Finds the link of a callback's connection, and checks that the callback may come now.
fn enter(el: &Loop, world: &mut World, conn: Conn, callback: Callback) -> usize {
    let index = world.links.iter().position(|link| link.conn == Some(conn));
    let index = index.unwrap_or_else(|| match el.local_address(conn) {
        Ok(Address::Tcp(SocketAddr::V4(own))) => (own.ip().to_bits() & 0xffff) as usize,
        _ => el.peer_address(conn).expect("a callback has a live key").to_string().parse().unwrap(),
    });
    ensure!(*world.links[index].conn.get_or_insert(conn) == conn, "a connection has two keys");
    trace!(el, "{index}: on {callback:?}");
    judge::on_callback(el, world, index, callback);
    index
}

fn run_armed(el: &mut Loop, world: &mut World, this: Option<usize>, callback: Callback) {
    let position = world.armed.iter().position(|armed| armed.0 == callback);
    let Some((_, armed)) = position.and_then(|position| world.armed.remove(position)) else {
        return;
    };
    world.depth += 1;
    armed.into_iter().for_each(|call| calls::make(el, world, this, call));
    world.depth -= 1;
}

fn on_data(el: &mut Loop, world: &mut World, conn: Conn, data: &[u8]) -> usize {
    let index = enter(el, world, conn, Callback::Data);
    if let Some((len, secure, early)) = world.links[index].header {
        if data.len() < len {
            return 0;
        }
        changes::start_filter(el, world, (index, conn), secure, early);
        world.links[index].record.had_early_input = early == EarlyInput::Refuse && data.len() > len;
        if world.links[index].record.had_early_input {
            world.links[index].peer.fault.get_or_insert((Act::BadRecord, el.now()));
        }
        match world.links[index].spec.filtered {
            true => world.links[index].header = None,
            false => calls::give_up(el, world, index),
        }
        return len;
    }
    judge::on_data(el, world, index, data);
    let reader = world.links[index].spec.reader;
    world.links[index].record.is_in_on_data = true;
    let armed =
        catch_unwind(AssertUnwindSafe(|| run_armed(el, world, Some(index), Callback::Data)));
    let link = &mut world.links[index];
    link.record.is_in_on_data = armed.is_ok();
    armed.unwrap_or_else(|panic| resume_unwind(panic));
    let is_relayed = link.record.relay.is_some();
    let used = match reader {
        Reader::All | Reader::Echo => data.len(),
        Reader::Frames(len) | Reader::Answers(len) | Reader::Pacing(len) if data.len() >= len => {
            len
        }
        _ => 0,
    };
    link.record.consumed += used;
    match reader {
        // In a relay, the peer could not tell an echo from the bytes of the other side.
        Reader::Echo if !is_relayed => {
            _ = calls::write(el, world, index, data, |el| el.write(conn, data))
        }
        Reader::Answers(_) if used > 0 => {
            link.record.answers += 1;
            calls::make(el, world, Some(index), Call::Write(Who::This, 3));
        }
        Reader::Pacing(_) if used > 0 => {
            calls::make(el, world, Some(index), Call::Write(Who::This, 3));
            calls::make(el, world, Some(index), Call::Pause(Who::This));
            el.call_after(ms(20), move |el, world| {
                calls::make(el, world, Some(index), Call::Resume(Who::This))
            });
        }
        _ => {}
    }
    world.links[index].record.is_in_on_data = false;
    // More than was offered counts as all of it.
    if reader == Reader::All { usize::MAX } else { used }
}

fn on_end(el: &mut Loop, world: &mut World, conn: Conn, rest: &[u8]) {
    let index = enter(el, world, conn, Callback::End);
    if world.links[index].header.is_some() {
        return calls::give_up(el, world, index);
    }
    judge::on_end(world, index, rest);
    world.links[index].record.is_replying = true;
    let armed = catch_unwind(AssertUnwindSafe(|| run_armed(el, world, Some(index), Callback::End)));
    world.links[index].record.is_replying = false;
    // A relay or a move that began in this callback passes the rest on. Otherwise the rest is used up.
    let record = &mut world.links[index].record;
    if record.relay.is_none() && record.was_told_of_end {
        record.consumed += rest.len();
    }
    armed.unwrap_or_else(|panic| resume_unwind(panic));
}
