//! The work that is done on many timers. `c/timers.c` does the same, with the same numbers.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};

use crate::worker;

/// How many operations pass between two turns of the loop.
const TURN_EVERY: usize = 500;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    Cancel,
    Reset,
}

/// A loop with numbered timers, each of which knows its number when it fires.
pub(super) trait Timers: Sized {
    fn new(count: usize) -> Result<Self>;
    /// Adds the timer with the next number.
    fn push(&mut self, delay: Duration) -> Result<()>;
    /// Cancels a timer and adds another with its number.
    fn replace(&mut self, number: usize, delay: Duration) -> Result<()>;
    fn reset(&mut self, number: usize, delay: Duration) -> Result<()>;
    /// Finds the nearest deadline, and takes a turn that does not sleep.
    fn turn(&mut self) -> Result<()>;
    /// Runs until a timer fires, which should be `expected`, and gives the numbers of all that have
    /// fired since the last call. They remain, with a distant deadline.
    fn wait(&mut self, expected: usize) -> Result<Vec<usize>>;
}

/// A delay that no worker lives to see.
pub(super) const DISTANT: Duration = Duration::from_secs(200);

/// A linear congruential generator, which costs next to nothing beside what is measured.
pub(super) struct Random(u64);

impl Random {
    pub(super) fn new() -> Self {
        Random(1)
    }

    #[inline]
    pub(super) fn below(&mut self, bound: usize) -> usize {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (((self.0 >> 32) * bound as u64) >> 32) as usize
    }

    #[inline]
    pub(super) fn delay(&mut self) -> Duration {
        Duration::from_millis(100_000 + self.below(100_000) as u64)
    }
}

pub(super) fn serve<T: Timers>(work: Work, count: usize, operations: usize) -> Result<()> {
    let mut random = Random::new();
    let mut timers = T::new(count)?;

    for _ in 0..count {
        timers.push(random.delay())?;
    }
    timers.turn()?;

    worker::serve(|| match work {
        Work::Cancel => slice::<T, false>(&mut timers, &mut random, count, operations),
        Work::Reset => slice::<T, true>(&mut timers, &mut random, count, operations),
    })
}

#[inline(always)]
fn operate<T: Timers, const RESET: bool>(
    timers: &mut T,
    number: usize,
    delay: Duration,
) -> Result<()> {
    if RESET { timers.reset(number, delay) } else { timers.replace(number, delay) }
}

fn slice<T: Timers, const RESET: bool>(
    timers: &mut T,
    random: &mut Random,
    count: usize,
    operations: usize,
) -> Result<Vec<f64>> {
    let start = Instant::now();
    for done in (0..operations).step_by(TURN_EVERY) {
        if done > 0 {
            timers.turn()?;
        }
        for _ in done..operations.min(done + TURN_EVERY) {
            operate::<T, RESET>(timers, random.below(count), random.delay())?;
        }
    }
    let each = start.elapsed().as_nanos() as f64 / operations as f64;

    // The operation must both take a deadline away and set one.
    let spared = random.below(count);
    let due = (spared + 1) % count;
    operate::<T, RESET>(timers, spared, Duration::from_millis(1))?;
    operate::<T, RESET>(timers, spared, DISTANT)?;
    operate::<T, RESET>(timers, due, Duration::from_millis(2))?;
    let fired = timers.wait(due)?;
    ensure!(fired == [due], "timer {due} alone was due, and {fired:?} fired");
    Ok(vec![each])
}
