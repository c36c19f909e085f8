//! The loop and the connections, arranged as in Redis.
//!
//! In each turn `on_data` runs requests and queues their replies. The before-sleep hook then syncs
//! the log once for all of them. ae-net sends only after that hook, so no reply outruns the log.

use std::net::SocketAddr;
use std::time::Duration;

use ae_auto::{Auto, Next, Signal};
use ae_core::{ApiState, EventLoop};
use ae_net::{Conn, Net, Reason, Service};
use anyhow::Context;
use rustc_hash::FxHashMap;

use crate::commands::{self, Activity, Database, Replies, Session};
use crate::log::Log;
use crate::options::Options;
use crate::resp::{MAX_ARGUMENT, MAX_ENCODED};
use crate::{report, store};

/// A client's requests wait once this many bytes of its replies are unsent. So a client can send a
/// pipeline whose replies are this large before it reads the first reply.
const HIGH_MARK: usize = 64 << 20;
/// Replies are gathered up to this size before they are queued.
const BATCH: usize = 64 << 10;
const TICK: Duration = Duration::from_millis(100);
const EXPIRIES_PER_TICK: usize = 2000;
/// A handler that holds the loop for this long is reported.
const SLOW: Duration = Duration::from_millis(100);
/// How long clients get to take their replies after a signal.
const GRACE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Server {
    db: Database,
    log: Option<Log>,
    /// Clients cannot choose these keys, so a fast hash is safe here, unlike in the store.
    sessions: FxHashMap<Conn, Session>,
    replies: Replies,
}

pub(crate) fn run(options: &Options) -> anyhow::Result<()> {
    let mut el = match &options.backend {
        Some(name) => EventLoop::with_backend(Auto::named(name)?),
        None => EventLoop::new()?,
    };
    for passed in el.backend().passed_over().iter().filter(|passed| passed.failed()) {
        report(format_args!("not using {}: {}", passed.name(), passed.reason()));
    }

    let budget = Some(options.maxmemory_clients).filter(|&bytes| bytes > 0);
    el.set_memory_budget(budget);
    let listener = el.listen(SocketAddr::new(options.bind, options.port), service(options))?;
    let (address, backend) = (el.listener_address(listener)?, el.backend_name());
    let port = address.tcp().map_or(0, |address| address.port());

    let db = Database { backend, port, budget, ..Database::default() };
    let mut server = Server { db, ..Server::default() };
    if let Some(path) = &options.appendonly {
        let log = Log::open(path, |record| commands::replay(&mut server.db, record));
        server.log = Some(log.with_context(|| format!("cannot use the log {}", path.display()))?);
        server.db.store.journal = Some(Vec::new());
        el.before_sleep(|_, server| server.sync_log());
    }

    el.add_timer(TICK, |_, server, _| {
        let more = server.db.store.expire(store::now(), EXPIRIES_PER_TICK);
        Next::After(if more { TICK / 100 } else { TICK })
    });
    el.on_slow_handler(SLOW, |_, slow| report(format_args!("{slow}")));
    // A request's reply is queued as soon as it has run, so kv needs no `on_shutdown`.
    for signal in [Signal::TERM, Signal::INT] {
        el.on_signal(signal, |el, _, _| el.shutdown(GRACE, |el, _| el.stop()))?;
    }

    println!("kv: listening on {address}, backend {backend}");
    el.run(&mut server)?;
    server.sync_log();
    Ok(())
}

pub(crate) fn service<B: ApiState>(options: &Options) -> Service<Server, B> {
    Service::<Server, B>::new()
        .on_data(|el, server, conn, input| server.serve(el, conn, input))
        .on_close(|el, server, conn, reason| {
            server.sessions.remove(&conn);
            if let Reason::MemoryLimit = reason {
                report(format_args!("closed a client that held too much of --maxmemory-clients"));
            }
            if let (Reason::CloseTimeout, Ok(unsent)) = (&reason, el.unsent(conn)) {
                report(format_args!("gave up on a client with {unsent} bytes of replies unsent"));
            }
        })
        .on_accept_error(|_, _, _, error| report(format_args!("cannot accept for now: {error}")))
        .idle_timeout((options.timeout > 0).then(|| Duration::from_secs(options.timeout)))
        .marks(HIGH_MARK / 2, HIGH_MARK)
        // These two limits leave room for the longest request and reply, so no valid request hits
        // them.
        .max_input(MAX_ENCODED)
        .max_output(HIGH_MARK + MAX_ARGUMENT + 2 * BATCH)
}

impl Server {
    /// Runs a batch of requests, and returns how many bytes they took. ae-net offers the rest
    /// again.
    fn serve(
        &mut self,
        el: &mut EventLoop<Server, impl ApiState>,
        conn: Conn,
        input: &[u8],
    ) -> usize {
        let activity = || Activity {
            clients: el.connection_count(),
            client_memory: el.memory_in_use(),
            stats: el.stats(),
        };
        let (session, replies) = (self.sessions.entry(conn).or_default(), &mut self.replies);
        let mut used = 0;
        while used < input.len() && replies.encoded.len() < BATCH && replies.large.is_none() {
            match session.step(&mut self.db, &activity, &input[used..], replies) {
                0 => break,
                step => used += step,
            }
        }
        let mut written = el.write(conn, &replies.encoded);
        if let Some(value) = replies.large.take() {
            written = el.write_shared(conn, value).and_then(|_| el.write(conn, "\r\n"));
        }
        // A write fails only if the client is gone, and its other requests are then not worth
        // running.
        if written.is_err() || session.ended {
            _ = el.close(conn);
        }
        replies.encoded.clear();
        replies.encoded.shrink_to(2 * BATCH);
        used
    }

    fn sync_log(&mut self) {
        if let (Some(log), Some(journal)) = (&mut self.log, &mut self.db.store.journal)
            && let Err(error) = log.commit(journal)
        {
            // Exit at once: `el.stop()` would finish the turn, and so acknowledge the lost writes.
            report(format_args!("{error:#}; exiting without acknowledging"));
            std::process::exit(1);
        }
    }
}
