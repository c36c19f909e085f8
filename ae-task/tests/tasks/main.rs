//! Blocking work and futures on every backend. Each test has a process of its own, because some
//! fork, count threads or lower a limit.

macro_rules! suite {
    ($($test:ident),* $(,)?) => { test_support::suite!(crate::support::run_alone: $($test),*); };
}

mod blocking;
mod callbacks;
mod costs;
mod forks;
mod futures;
mod local;
mod races;
mod simulated;
mod support;
