//! Numbered messages between threads, each of which must arrive once and in order.
//! `c/wake.c` is the same for C.

use std::sync::{OnceLock, mpsc};
use std::thread;
use std::time::Instant;

use anyhow::{Result, bail};

use super::wakers::{self, Post};
use crate::worker::{pin, serve};

/// The ways into the measured loop, and into the one that answers it.
static POSTS: [OnceLock<Post>; 2] = [const { OnceLock::new() }; 2];

fn post(side: usize, number: u64) {
    POSTS[side].get().expect("the loop has started")(number);
}

/// What a loop does with its messages.
pub(super) struct Inbox {
    side: usize,
    is_round_trip: bool,
    expected: u64,
    /// The messages in a slice.
    count: u64,
    /// Those that are still to come in this slice.
    left: u64,
    done: mpsc::Sender<()>,
}

impl Inbox {
    pub(super) fn take(&mut self, number: u64) {
        if number != self.expected {
            eprintln!("message {number} came in place of {}", self.expected);
            std::process::exit(1);
        }
        self.expected += 1;
        if self.is_round_trip && self.side == 0 {
            return post(1, number);
        }
        self.left -= 1;
        if self.left == 0 {
            self.left = self.count;
            _ = self.done.send(());
        } else if self.is_round_trip {
            post(0, number + 1);
        }
    }
}

pub(super) fn run(name: &str, shape: &str, count: u64, other_cpu: usize) -> Result<()> {
    let is_round_trip = match shape {
        "round-trip" => true,
        "one-way" => false,
        _ => bail!("no wakes are called {shape}"),
    };
    let (done, finished) = mpsc::channel();
    let start = |side: usize| -> Result<()> {
        let done = done.clone();
        let inbox = Inbox { side, is_round_trip, expected: 0, count, left: count, done };
        let (name, (started, outcome)) = (name.to_owned(), mpsc::channel());
        thread::spawn(move || {
            let result = wakers::run(&name, inbox, &|post| _ = started.send(Ok(post)));
            // Once the loop has started, nobody waits to be told of its error.
            let Err(error) = result;
            if let Err(mpsc::SendError(Err(error))) = started.send(Err(error)) {
                eprintln!("{error:#}");
                std::process::exit(1);
            }
        });
        _ = POSTS[side].set(outcome.recv()??);
        Ok(())
    };
    // A thread starts on the processor of the one that made it.
    start(0)?;
    pin(other_cpu)?;
    if is_round_trip {
        start(1)?;
    }
    let mut first = 0;
    serve(|| {
        let began = Instant::now();
        let posts = if is_round_trip { 1 } else { count };
        (first..first + posts).for_each(|number| post(0, number));
        finished.recv()?;
        first += count;
        Ok(vec![count as f64 / began.elapsed().as_secs_f64()])
    })
}
