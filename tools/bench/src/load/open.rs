//! Open-loop load: requests fall due at a fixed rate, whether or not earlier ones have been answered.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use mio::{Events, Token};

use super::client::{Clients, PATIENCE};

impl Clients {
    /// Makes `count` requests, one every `interval`, and returns their latencies in order of size. Each
    /// is timed from when it was due, also if it had to wait for a free connection or for this thread.
    pub(super) fn paced_pass(&mut self, count: usize, interval: Duration) -> Result<Vec<Duration>> {
        let (mut free, start) = (VecDeque::from_iter(0..self.len()), Instant::now());
        let (mut due, mut events) = (vec![start; self.len()], Events::with_capacity(self.len()));
        let (mut asked, mut latencies) = (0, Vec::with_capacity(count));
        // The thread never sleeps, and takes turns at sending and receiving.
        while latencies.len() < count {
            let (now, next) = (Instant::now(), start + interval * asked as u32);
            ensure!(now < next + PATIENCE, "the server did nothing for {PATIENCE:?}");
            if let Some(index) = free.front().copied().filter(|_| asked < count && next <= now) {
                (due[index], asked) = (next, asked + 1);
                free.pop_front();
                self.ask(index)?;
            }
            self.poll.poll(&mut events, Some(Duration::ZERO))?;
            for Token(index) in events.iter().filter(|one| one.is_readable()).map(|one| one.token())
            {
                if self.receive(index)? {
                    latencies.push(due[index].elapsed());
                    free.push_back(index);
                }
            }
        }
        latencies.sort_unstable();
        Ok(latencies)
    }
}
