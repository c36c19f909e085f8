//! Numbered messages between threads, each of which must arrive once and in order.
//! `c/wake.c` is the same for C.

use std::sync::mpsc;
use std::thread;
use std::time::Instant;

use anyhow::Result;

use super::wakers;
use crate::worker::{pin, serve};

/// What a loop does with its messages.
pub(super) struct Inbox {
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
        (self.expected, self.left) = (self.expected + 1, self.left - 1);
        if self.left == 0 {
            self.left = self.count;
            _ = self.done.send(());
        }
    }
}

pub(super) fn run(name: &str, count: u64, other_cpu: usize) -> Result<()> {
    let ((done, finished), (started, outcome)) = (mpsc::channel(), mpsc::channel());
    let (name, inbox) = (name.to_owned(), Inbox { expected: 0, count, left: count, done });
    // A thread starts on the processor of the one that made it.
    thread::spawn(move || {
        let Err(error) = wakers::run(&name, inbox, &|post| _ = started.send(Ok(post)));
        // Once the loop has started, nobody waits to be told of its error.
        if let Err(mpsc::SendError(Err(error))) = started.send(Err(error)) {
            eprintln!("{error:#}");
            std::process::exit(1);
        }
    });
    let (post, mut first) = ({ outcome }.recv()??, 0);
    pin(other_cpu)?;
    serve(|| {
        let began = Instant::now();
        (first..first + count).for_each(&post);
        finished.recv()?;
        first += count;
        Ok(vec![count as f64 / began.elapsed().as_secs_f64()])
    })
}
