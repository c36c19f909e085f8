//! calloop and tokio under the load of many timers. Both are given a time that is read once a turn.

use std::pin::Pin;
use std::task::{Context, Waker};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use calloop::timer::{TimeoutAction, Timer};
use calloop::{Dispatcher, EventLoop, RegistrationToken};
use tokio::runtime::{EnterGuard, Runtime};
use tokio::time::{Sleep, sleep_until};

use super::load::{DISTANT, Timers};

type Source = (Dispatcher<'static, Timer, Vec<usize>>, RegistrationToken);

pub(super) struct Calloop {
    el: EventLoop<'static, Vec<usize>>,
    sources: Vec<Source>,
    fired: Vec<usize>,
    now: Instant,
}

impl Calloop {
    fn add(&self, number: usize, delay: Duration) -> Result<Source> {
        let timer = Timer::from_deadline(self.now + delay);
        let dispatcher = Dispatcher::new(timer, move |_, _, fired: &mut Vec<usize>| {
            fired.push(number);
            TimeoutAction::ToDuration(DISTANT)
        });
        Ok((dispatcher.clone(), self.el.handle().register_dispatcher(dispatcher)?))
    }
}

impl Timers for Calloop {
    fn new(count: usize) -> Result<Self> {
        let (el, sources) = (EventLoop::try_new()?, Vec::with_capacity(count));
        Ok(Calloop { el, sources, fired: Vec::new(), now: Instant::now() })
    }

    fn push(&mut self, delay: Duration) -> Result<()> {
        self.sources.push(self.add(self.sources.len(), delay)?);
        Ok(())
    }

    fn replace(&mut self, number: usize, delay: Duration) -> Result<()> {
        self.el.handle().remove(self.sources[number].1);
        self.sources[number] = self.add(number, delay)?;
        Ok(())
    }

    fn reset(&mut self, number: usize, delay: Duration) -> Result<()> {
        let (dispatcher, token) = &self.sources[number];
        dispatcher.as_source_mut().set_deadline(self.now + delay);
        Ok(self.el.handle().update(token)?)
    }

    fn turn(&mut self) -> Result<()> {
        self.now = Instant::now();
        Ok(self.el.dispatch(Duration::ZERO, &mut self.fired)?)
    }

    fn wait(&mut self, _: usize) -> Result<Vec<usize>> {
        while self.fired.is_empty() {
            self.el.dispatch(None, &mut self.fired)?;
        }
        self.now = Instant::now();
        Ok(std::mem::take(&mut self.fired))
    }
}

/// Bare `Sleep`s, without the task that each would have in a program.
pub(super) struct Tokio {
    sleeps: Vec<Pin<Box<Sleep>>>,
    runtime: &'static Runtime,
    now: tokio::time::Instant,
    _inside: EnterGuard<'static>,
}

/// A `Sleep` enters the wheel when it is first polled.
fn register(sleep: Pin<&mut Sleep>) {
    _ = sleep.poll(&mut Context::from_waker(Waker::noop()));
}

impl Timers for Tokio {
    fn new(count: usize) -> Result<Self> {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let runtime = &*Box::leak(Box::new(runtime));
        let (sleeps, now) = (Vec::with_capacity(count), Instant::now().into());
        Ok(Tokio { sleeps, runtime, now, _inside: runtime.enter() })
    }

    fn push(&mut self, delay: Duration) -> Result<()> {
        let mut sleep = Box::pin(sleep_until(self.now + delay));
        register(sleep.as_mut());
        self.sleeps.push(sleep);
        Ok(())
    }

    fn replace(&mut self, number: usize, delay: Duration) -> Result<()> {
        self.sleeps[number].set(sleep_until(self.now + delay));
        register(self.sleeps[number].as_mut());
        Ok(())
    }

    fn reset(&mut self, number: usize, delay: Duration) -> Result<()> {
        self.sleeps[number].as_mut().reset(self.now + delay);
        Ok(())
    }

    fn turn(&mut self) -> Result<()> {
        self.runtime.block_on(tokio::task::yield_now());
        self.now = Instant::now().into();
        Ok(())
    }

    fn wait(&mut self, expected: usize) -> Result<Vec<usize>> {
        ensure!(self.sleeps[expected].deadline() < self.now + DISTANT / 4, "it was not set");
        self.runtime.block_on(self.sleeps[expected].as_mut());
        // Looking at every timer would stir the caches as no other contender does.
        let count = self.sleeps.len();
        let near = [(expected + count - 1) % count, expected];
        let fired = near.into_iter().filter(|&number| self.sleeps[number].is_elapsed()).collect();
        self.now = Instant::now().into();
        self.replace(expected, DISTANT)?;
        Ok(fired)
    }
}
