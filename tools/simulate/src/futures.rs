//! Random futures at both ends of `ae-stream`'s streams, judged by what their calls return.

use std::cell::Cell;
use std::io;
use std::rc::Rc;

use ae_net::sim::__private::Random;
use ae_net::sim::{__private as bare, Network};
use ae_net::{Net, Service};
use ae_stream::{Acceptor, Stream};
use ae_task::{LocalHandle, Tasks, sleep};
use ae_testkit::sim::Sim;
use ae_tls::TlsService;
use futures_lite::{AsyncReadExt, AsyncWriteExt, future};

use crate::peer::byte;
use crate::session::TLS;
use crate::world::ms;

type Loop = ae_core::EventLoop<(), Sim>;
type Handle = LocalHandle<(), Sim>;

/// What one end has done.
#[derive(Default)]
struct Record {
    id: usize,
    written: Cell<usize>,
    read: Cell<usize>,
    has_seen_end: Cell<bool>,
    has_failed: Cell<bool>,
    /// Whether it has given the stream up without waiting for the other end.
    has_left: Cell<bool>,
}

#[derive(Clone, Copy)]
struct Plan {
    scale: u64,
    high_mark: usize,
    /// Whether an end may leave early, and the network may reset.
    is_rough: bool,
}

async fn within<T>(millis: u64, future: impl Future<Output = T>) -> Option<T> {
    future::or(async { Some(future.await) }, async { (sleep(ms(millis)).await, None).1 }).await
}

async fn write(
    (handle, mut stream, own): (&Handle, &Stream, &Record),
    plan: Plan,
    mut random: Random,
) -> io::Result<()> {
    for _ in 0..random.below(12) {
        let (start, len) = (own.written.get(), random.below(plan.scale) as usize);
        let data: Vec<u8> = (start..start + len).map(|offset| byte(own.id, offset)).collect();
        let (patience, conn) = (random.piece(10_000) as u64, stream.conn());
        let queued = || handle.with(|el, _| el.queued(conn).unwrap_or(0));
        match random.below(4) {
            0 => sleep(ms(random.below(50))).await,
            1 if within(patience, stream.flush()).await.transpose()?.is_some() => {
                ensure!(queued()? == 0, "a flush ends while output is queued");
            }
            _ => {
                let count = within(patience, stream.write(&data)).await.transpose()?;
                own.written.set(start + count.unwrap_or(0));
                ensure!(queued()? < plan.high_mark + (64 << 10), "a writer is not held back");
            }
        }
    }
    stream.close().await
}

async fn read(
    (mut stream, own, other): (&Stream, &Record, &Record),
    plan: Plan,
    mut random: Random,
) -> io::Result<()> {
    while !own.has_seen_end.get() {
        if random.chance(0.1) {
            sleep(ms(random.below(200))).await;
        }
        let mut buffer = vec![0; 1 + random.below(plan.scale) as usize];
        let patience = random.piece(10_000) as u64;
        let Some(count) = within(patience, stream.read(&mut buffer)).await.transpose()? else {
            continue;
        };
        let start = own.read.replace(own.read.get() + count);
        let expected = (start..other.written.get()).map(|offset| byte(other.id, offset));
        ensure!(expected.take(count).eq(buffer[..count].iter().copied()), "a read has wrong bytes");
        own.has_seen_end.set(count == 0);
    }
    Ok(())
}

async fn converse(
    handle: &Handle,
    stream: Stream,
    [own, other]: [&Record; 2],
    plan: Plan,
    mut random: Random,
) -> io::Result<()> {
    let [for_write, for_read] = [(); 2].map(|()| Random(random.below(u64::MAX)));
    let writing = write((handle, &stream, own), plan, for_write);
    let both = future::zip(writing, read((&stream, own, other), plan, for_read));
    let leaves = plan.is_rough && random.chance(0.3);
    match within(if leaves { random.below(300) } else { 100_000_000 }, both).await {
        Some((wrote, read)) => wrote.and(read)?,
        None => {
            ensure!(leaves, "a future is never woken");
            own.has_left.set(true);
        }
    }
    match random.below(3) {
        0 if own.has_left.get() => handle.with(|el, _| el.abort(stream.conn()))?,
        1 => stream.finish().await,
        _ => Ok(()),
    }
}

fn spawn_pair(el: &mut Loop, port: u16, plan: Plan, random: &mut Random) -> Rc<[Record; 2]> {
    let service =
        Service::new().marks(random.below(plan.high_mark as u64) as usize, plan.high_mark);
    let (server, client) = match random.below(6) as usize {
        version @ 0..2 => (
            service.clone().tls_server(TLS.server.clone()),
            service.tls_client_for(TLS.clients[version].clone(), "localhost"),
        ),
        _ => (service.clone(), service),
    };
    let records =
        [0, 1].map(|side| Record { id: 2 * usize::from(port) + side, ..Record::default() });
    let (records, address) = (Rc::new(records), ([10, 0, 0, 1], port));
    let mut acceptor = Acceptor::listen(el, address, server).ok();
    for side in [0, 1] {
        let (handle, random) = (el.local_handle().unwrap(), Random(random.below(u64::MAX)));
        let (ends, client, acceptor) = (Rc::clone(&records), client.clone(), acceptor.take());
        let end = async move {
            let stream = match acceptor {
                Some(mut acceptor) => within(60_000, acceptor.accept()).await,
                None => Some(Stream::connect(&handle, address, client).await),
            };
            let stream = stream.ok_or(io::ErrorKind::TimedOut)??;
            converse(&handle, stream, [&ends[side], &ends[1 - side]], plan, random).await
        };
        let ends = Rc::clone(&records);
        let done = move |_: &mut Loop, (): &mut (), result: Result<io::Result<()>, _>| {
            let result = result.unwrap_or_else(|error: ae_task::TaskError| {
                std::panic::resume_unwind(Box::new(error.panic_message().unwrap_or("").to_owned()))
            });
            ends[side].has_failed.set(result.is_err());
        };
        el.spawn(end, done).unwrap();
    }
    records
}

/// Runs the case of `seed`, and panics if that breaks a rule.
pub(crate) fn run(seed: u64) {
    let (mut el, mut random) = (Loop::new().unwrap(), Random(seed));
    let (network, scale) =
        (Network::install(&mut el, seed), [300, 300_000][random.below(9) as usize / 8]);
    let plan =
        Plan { scale, high_mark: random.piece(scale as usize), is_rough: random.chance(0.5) };
    network.set_delay(ms(random.below(3).pow(4)));
    network.set_buffer_size((scale / 3) as usize * random.piece(20));
    if random.chance(0.3) {
        bare::imitate_completions(&network);
    }
    let ports = 1..=1 + random.below(3) as u16;
    let pairs: Vec<_> = ports.map(|port| spawn_pair(&mut el, port, plan, &mut random)).collect();
    let (trouble, grace) = (if plan.is_rough { random.below(6) } else { 5 }, random.below(400));
    let for_timer = network.clone();
    el.call_after(ms(random.below(200)), move |el, _| match trouble {
        0 => for_timer.reset("10.0.0.1:1"),
        1 => for_timer.set_failure_rate(0.05),
        2 => el.shutdown(ms(grace), |_, _| {}),
        _ => {}
    });
    el.run_until_idle(&mut ()).unwrap();
    let is_clear = el.connection_count() == 0 && bare::open_sockets(&network) == 0;
    ensure!(is_clear, "a dropped stream leaves its connection open");
    for [own, other] in pairs.iter().flat_map(|ends| [[&ends[0], &ends[1]], [&ends[1], &ends[0]]]) {
        let has_all = own.read.get() == other.written.get();
        ensure!(has_all || !own.has_seen_end.get(), "a cut stream ends normally");
        let is_whole = own.has_seen_end.get() && !own.has_failed.get();
        let is_excused = trouble < 3 || own.has_left.get() || other.has_left.get();
        ensure!(is_whole || is_excused, "a stream fails for no reason");
    }
}
