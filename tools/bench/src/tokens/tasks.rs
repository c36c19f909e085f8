//! Tokens on tokio and monoio, with a task for each socket.
//!
//! Both wait for readiness and then make the same calls as everyone else. The echo cases have
//! monoio's own reads and writes.

use std::cell::Cell;
use std::future::poll_fn;
use std::os::fd::{AsRawFd, FromRawFd};
use std::rc::Rc;
use std::task::{Poll, Waker};

use anyhow::Result;
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

use super::ring::{Node, Ring, Workload};
use crate::case::skip;

/// Lets one task wait for a condition, at less cost than a channel.
#[derive(Default)]
struct Bell(Cell<Option<Waker>>);

impl Bell {
    fn ring(&self) {
        if let Some(waker) = self.0.take() {
            waker.wake();
        }
    }

    async fn until(&self, condition: impl Fn() -> bool) {
        poll_fn(|cx| {
            if condition() {
                return Poll::Ready(());
            }
            self.0.set(Some(cx.waker().clone()));
            Poll::Pending
        })
        .await;
    }
}

/// Passes tokens on, and rings `done` if they were the last.
fn give(ring: &Ring, node: &Node, done: &Bell) {
    ring.give(node);
    if !ring.is_busy() {
        done.ring();
    }
}

pub(super) fn tokio(ring: &'static Ring) -> Result<()> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_io().build_local(Default::default())?;
    let done: &Bell = Box::leak(Box::default());
    let _inside = runtime.enter();
    for node in &ring.nodes {
        // SAFETY: the descriptor never changes and is never closed.
        let socket = unsafe { AsyncFd::register_with_interest(node.fd, Interest::READABLE) }?;
        runtime.spawn_local(async move {
            loop {
                let mut ready = socket.readable().await.expect("the runtime is up");
                ring.take(node);
                // As tokio's own streams do after a short read.
                ready.clear_ready();
                give(ring, node, done);
            }
        });
    }
    // Every task gets to its first wait before there are tokens.
    runtime.block_on(runtime.spawn_local(async {}))?;
    ring.serve(|| {
        runtime.block_on(done.until(|| !ring.is_busy()));
        Ok(())
    })
}

pub(super) fn monoio(ring: &'static Ring) -> Result<()> {
    const POLLS: &str = "a socket can be polled";
    let builder = monoio::RuntimeBuilder::<monoio::IoUringDriver>::new();
    let mut runtime = builder.build().map_err(|error| skip(format!("no io_uring: {error}")))?;
    let done: &Bell = Box::leak(Box::default());
    let workload = ring.shape.workload;
    runtime.block_on(async {
        for node in &ring.nodes {
            // SAFETY: no one else closes it, and its task lasts until the worker ends.
            let socket =
                unsafe { std::os::unix::net::UnixStream::from_raw_fd(node.fd.as_raw_fd()) };
            let socket = monoio::net::UnixStream::from_std(socket)?;
            if workload != Workload::Toggle {
                monoio::spawn(async move {
                    loop {
                        socket.readable(false).await.expect(POLLS);
                        ring.take(node);
                        if workload == Workload::Flip {
                            socket.writable(false).await.expect(POLLS);
                        }
                        give(ring, node, done);
                    }
                });
                continue;
            }
            // To go on watching for input while it waits to write, a socket needs two tasks.
            let reader = Rc::new((socket, Bell::default()));
            let writer = Rc::clone(&reader);
            monoio::spawn(async move {
                loop {
                    reader.0.readable(false).await.expect(POLLS);
                    ring.take(node);
                    reader.1.ring();
                }
            });
            monoio::spawn(async move {
                loop {
                    writer.1.until(|| node.holds_tokens()).await;
                    writer.0.writable(false).await.expect(POLLS);
                    give(ring, node, done);
                }
            });
        }
        monoio::spawn(async {}).await;
        anyhow::Ok(())
    })?;
    ring.serve(|| {
        runtime.block_on(done.until(|| !ring.is_busy()));
        Ok(())
    })
}
