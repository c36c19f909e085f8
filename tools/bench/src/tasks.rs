//! Executors: what a wake, a message, a spawn and a piece of blocking work cost.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;
use std::time::Instant;

use ae_core::{ApiState, EventLoop};
use ae_task::Tasks;
use anyhow::{Result, bail, ensure};

use crate::case::{Against, Better, Case, Contender, Role, Subject, skip};
use crate::server::BACKENDS;
use crate::worker::{self, Worker};

const TASKS: usize = 1000;
/// How many wakes, messages, spawns or pieces of work each of `TASKS` stands for in a slice.
const EACH: usize = 50;

/// The operations that the slice has done.
static DONE: AtomicUsize = AtomicUsize::new(0);

fn count() {
    DONE.fetch_add(1, Relaxed);
}

pub(crate) fn cases() -> Vec<Case> {
    let shapes = [
        ("wake", "each of 1,000 futures wakes itself"),
        ("channel", "a message goes round 1,000 futures, through async-channel"),
        ("spawn", "empty futures are spawned 1,000 at a time, and run"),
        ("blocking", "empty closures go to the pool 1,000 at a time, and come back"),
    ];
    let case = |(shape, about)| {
        let names = [("tokio", Role::Peer), ("calloop", Role::Peer)];
        let names = BACKENDS.map(|(name, _)| (name, Role::Ours)).into_iter().chain(names);
        let contenders = names.map(|(name, role)| match (name, shape) {
            ("calloop", "blocking") => Contender::unfit(name, role, "it has no pool"),
            _ => Contender::new(name, role, move |cx| {
                Worker::start(worker::rust("tasks")?.args([shape, name]), cx.cpu)
            }),
        });
        let case = Case::new(format!("tasks/{shape}"), about).metric("time", "ns", Better::Lower);
        BACKENDS.into_iter().fold(case.contenders(contenders), |case, (name, _)| {
            case.target("time", Subject::Named(name), Against::BestOf(&["tokio"]), 1.0)
        })
    };
    shapes.map(case).into()
}

trait Executor {
    /// Spawns the futures, and returns once each has ended.
    fn run(
        &mut self,
        futures: impl Iterator<Item: Future<Output = ()> + Send + 'static>,
    ) -> Result<()>;

    /// Has a pool call [`count`] `TASKS` times, and returns once it has each result.
    fn run_blocking(&mut self) -> Result<()> {
        bail!("it has no pool")
    }
}

impl<B: ApiState> Executor for EventLoop<(), B> {
    fn run(
        &mut self,
        futures: impl Iterator<Item: Future<Output = ()> + Send + 'static>,
    ) -> Result<()> {
        for future in futures {
            self.spawn(future, |_, _, result| result.expect("no future panics"))?;
        }
        Ok(self.run_until_idle(&mut ())?)
    }

    fn run_blocking(&mut self) -> Result<()> {
        for _ in 0..TASKS {
            self.spawn_blocking(count, |_, _, result| result.expect("no work panics"))?;
        }
        Ok(self.run_until_idle(&mut ())?)
    }
}

async fn join(tasks: Vec<tokio::task::JoinHandle<()>>) -> Result<()> {
    for task in tasks {
        task.await?;
    }
    Ok(())
}

impl Executor for tokio::runtime::Runtime {
    fn run(
        &mut self,
        futures: impl Iterator<Item: Future<Output = ()> + Send + 'static>,
    ) -> Result<()> {
        self.block_on(async { join(futures.map(tokio::spawn).collect()).await })
    }

    fn run_blocking(&mut self) -> Result<()> {
        let spawn = |_| tokio::task::spawn_blocking(count);
        self.block_on(async { join((0..TASKS).map(spawn).collect()).await })
    }
}

/// The loop's state is the number of futures that have not ended.
impl Executor for (calloop::EventLoop<'static, usize>, calloop::futures::Scheduler<()>) {
    fn run(
        &mut self,
        futures: impl Iterator<Item: Future<Output = ()> + Send + 'static>,
    ) -> Result<()> {
        let mut left = futures.map(|future| self.1.schedule(future)).flat_map(Result::ok).count();
        while left > 0 {
            self.0.dispatch(None, &mut left)?;
        }
        Ok(())
    }
}

async fn wake_itself() {
    let mut left = EACH;
    poll_fn(|context| {
        let Some(rest) = left.checked_sub(1) else { return Poll::Ready(()) };
        left = rest;
        count();
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

fn ring() -> impl Iterator<Item: Future<Output = ()> + Send + 'static> {
    let (mut senders, receivers): (Vec<_>, Vec<_>) =
        (0..TASKS).map(|_| async_channel::bounded(1)).unzip();
    senders[0].try_send(()).expect("the channel is empty");
    senders.rotate_left(1);
    receivers.into_iter().zip(senders).map(|(receiver, sender)| async move {
        for _ in 0..EACH {
            _ = receiver.recv().await.map(|()| count());
            // The last message has nobody left to go to.
            _ = sender.send(()).await;
        }
    })
}

fn serve(mut executor: impl Executor, shape: &str) -> Result<()> {
    worker::serve(|| {
        let began = Instant::now();
        match shape {
            "wake" => executor.run((0..TASKS).map(|_| wake_itself()))?,
            "channel" => executor.run(ring())?,
            "spawn" => {
                (0..EACH).try_for_each(|_| executor.run((0..TASKS).map(|_| async { count() })))?
            }
            _ => (0..EACH).try_for_each(|_| executor.run_blocking())?,
        }
        let (time, done) = (began.elapsed(), DONE.swap(0, Relaxed));
        ensure!(done == TASKS * EACH, "{done} operations were done");
        Ok(vec![time.as_nanos() as f64 / done as f64])
    })
}

pub(crate) fn worker(args: &[String]) -> Result<()> {
    let [shape, name] = args else { bail!("no such worker: {args:?}") };
    match name.as_str() {
        "ae-epoll" => serve(ae_epoll::EventLoop::<()>::new().map_err(skip)?, shape),
        "ae-uring" => serve(ae_uring::EventLoop::<()>::new().map_err(skip)?, shape),
        // With I/O it sleeps in epoll, as the others do.
        "tokio" => serve(tokio::runtime::Builder::new_current_thread().enable_io().build()?, shape),
        _ => {
            let (el, (source, scheduler)) =
                (calloop::EventLoop::try_new()?, calloop::futures::executor()?);
            let inserted = el.handle().insert_source(source, |(), _, left| *left -= 1);
            inserted.map_err(|failed| failed.error)?;
            serve((el, scheduler), shape)
        }
    }
}
