//! ae under the load of many timers.

use std::time::Duration;

use ae_epoll::{EventLoop, Next, Time, TimerId, Turn};
use anyhow::{Result, ensure};

use super::load::{DISTANT, Timers};

/// With `CACHED`, delays count from the loop's cached time, as they do in libev and libuv.
pub(super) struct Ae<const CACHED: bool> {
    el: EventLoop<Vec<usize>>,
    ids: Vec<TimerId>,
    fired: Vec<usize>,
}

impl<const CACHED: bool> Ae<CACHED> {
    #[inline(always)]
    fn after(&self, delay: Duration) -> Time {
        (if CACHED { self.el.cached_now() } else { self.el.now() }) + delay
    }

    #[inline(always)]
    fn add(&mut self, number: usize, delay: Duration) -> TimerId {
        self.el.add_timer_at(self.after(delay), move |_, fired, _| {
            fired.push(number);
            Next::After(DISTANT)
        })
    }
}

impl<const CACHED: bool> Timers for Ae<CACHED> {
    fn new(count: usize) -> Result<Self> {
        // With no descriptor, a turn would skip the poll that the peers pay for.
        let mut el = EventLoop::new()?;
        let idle = el.add(std::os::unix::net::UnixDatagram::unbound()?)?;
        el.on_readable(idle, |_, _, _| {})?;
        Ok(Ae { el, ids: Vec::with_capacity(count), fired: Vec::new() })
    }

    fn push(&mut self, delay: Duration) -> Result<()> {
        let id = self.add(self.ids.len(), delay);
        self.ids.push(id);
        Ok(())
    }

    #[inline(always)]
    fn replace(&mut self, number: usize, delay: Duration) -> Result<()> {
        self.el.cancel_timer(self.ids[number])?;
        self.ids[number] = self.add(number, delay);
        Ok(())
    }

    #[inline(always)]
    fn reset(&mut self, number: usize, delay: Duration) -> Result<()> {
        Ok(self.el.reset_timer_at(self.ids[number], self.after(delay))?)
    }

    fn turn(&mut self) -> Result<()> {
        ensure!(self.el.next_deadline().is_some(), "no timer is set");
        self.el.turn(&mut self.fired, Turn::ALL_EVENTS | Turn::DONT_WAIT)?;
        Ok(())
    }

    fn wait(&mut self, _: usize) -> Result<Vec<usize>> {
        while self.fired.is_empty() {
            self.el.turn(&mut self.fired, Turn::ALL_EVENTS)?;
        }
        ensure!(self.el.timer_count() == self.ids.len(), "timers were lost or left behind");
        Ok(std::mem::take(&mut self.fired))
    }
}
