//! Each Rust loop's way of taking messages from another thread.
//!
//! A bare waker merges wakes and carries nothing, so it is paired with a locked queue.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use ae_core::{ApiState, EventLoop};
use anyhow::{Result, bail};

use super::messages::Inbox;
use crate::case::skip;

/// Sends a message to a loop, from any thread.
pub(super) type Post = Box<dyn Fn(u64) + Send + Sync>;

/// Makes a loop, hands `started` the way into it, and runs it for ever.
pub(super) fn run(name: &str, inbox: Inbox, started: &dyn Fn(Post)) -> Result<Infallible> {
    match name {
        "ae-uring" => ours::<ae_uring::Uring>(inbox, started),
        "ae-epoll" => ours::<ae_epoll::Epoll>(inbox, started),
        "ae-select" => ours::<ae_select::Select>(inbox, started),
        "ae-channel" => channel(inbox, started),
        "mio" => mio(inbox, started),
        "calloop" => calloop(inbox, started),
        "tokio" => tokio(inbox, started),
        _ => bail!("no loop is called {name}"),
    }?;
    bail!("the loop stopped")
}

fn ours<B: ApiState>(mut inbox: Inbox, started: &dyn Fn(Post)) -> Result<()> {
    let mut el = EventLoop::<Inbox, B>::new().map_err(skip)?;
    let handle = el.handle()?;
    started(Box::new(move |number| {
        assert!(handle.post(move |_, inbox| inbox.take(number)).is_ok(), "the loop is there");
    }));
    Ok(el.run(&mut inbox)?)
}

/// The core's channel on epoll, with room for a whole slice, as the other queues have.
fn channel(mut inbox: Inbox, started: &dyn Fn(Post)) -> Result<()> {
    let mut el = ae_epoll::EventLoop::<Inbox>::new().map_err(skip)?;
    let sender = el.channel(1 << 16, |_, inbox, number| inbox.take(number))?;
    started(Box::new(move |number| sender.send(number).expect("the loop is there")));
    Ok(el.run(&mut inbox)?)
}

/// Both ends of a queue. `wake` is called only for the message that finds it empty.
fn queue(wake: impl Fn() + Send + Sync + 'static) -> (Post, impl FnMut(&mut Inbox)) {
    let shared = Arc::new(Mutex::new(Vec::new()));
    let (theirs, mut batch) = (shared.clone(), Vec::new());
    let post = move |number| {
        let mut queue = theirs.lock().expect("no holder panics");
        let was_empty = queue.is_empty();
        queue.push(number);
        drop(queue);
        if was_empty {
            wake();
        }
    };
    let drain = move |inbox: &mut Inbox| {
        std::mem::swap(&mut batch, &mut *shared.lock().expect("no holder panics"));
        batch.drain(..).for_each(|number| inbox.take(number));
    };
    (Box::new(post), drain)
}

fn mio(mut inbox: Inbox, started: &dyn Fn(Post)) -> Result<()> {
    let (mut poll, mut events) = (mio::Poll::new()?, mio::Events::with_capacity(8));
    let waker = mio::Waker::new(poll.registry(), mio::Token(0))?;
    let (post, mut drain) = queue(move || waker.wake().expect("the waker works"));
    started(post);
    loop {
        poll.poll(&mut events, None)?;
        drain(&mut inbox);
    }
}

fn calloop(mut inbox: Inbox, started: &dyn Fn(Post)) -> Result<()> {
    let mut el = calloop::EventLoop::<Inbox>::try_new()?;
    let (ping, source) = calloop::ping::make_ping()?;
    let (post, mut drain) = queue(move || ping.ping());
    let inserted = el.handle().insert_source(source, move |(), _, inbox| drain(inbox));
    inserted.map_err(|failed| failed.error)?;
    started(post);
    Ok(el.run(None, &mut inbox, |_| {})?)
}

fn tokio(mut inbox: Inbox, started: &dyn Fn(Post)) -> Result<()> {
    // With I/O it sleeps in epoll, as the others do.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
    started(Box::new(move |number| sender.send(number).expect("the loop is there")));
    runtime.block_on(async {
        while let Some(number) = receiver.recv().await {
            inbox.take(number);
        }
    });
    Ok(())
}
