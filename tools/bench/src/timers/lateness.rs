//! How late a short timer fires.

use std::time::{Duration, Instant};

use ae_core::{ApiState, EventLoop, Turn};
use anyhow::{Result, bail, ensure};
use calloop::timer::{TimeoutAction, Timer};

use crate::case::skip;
use crate::worker;

const DELAY: Duration = Duration::from_micros(200);
const SAMPLES: usize = 15;

pub(super) fn serve(who: &str) -> Result<()> {
    match who {
        "ae-epoll" => ae::<ae_epoll::Epoll>(),
        "ae-uring" => ae::<ae_uring::Uring>(),
        "ae-select" => ae::<ae_select::Select>(),
        "calloop" => calloop(),
        "tokio" => tokio(),
        "nanosleep" => measure(nanosleep),
        _ => bail!("no such contender: {who}"),
    }
}

/// `wait` sets a timer, and tells when it fired. One early sample fails the run.
fn measure(mut wait: impl FnMut() -> Result<Instant>) -> Result<()> {
    worker::serve(|| {
        let mut samples = [Duration::ZERO; SAMPLES];
        for sample in &mut samples {
            let start = Instant::now();
            *sample = wait()? - start;
            ensure!(*sample >= DELAY, "a timer of {DELAY:?} fired after {sample:?}");
        }
        samples.sort();
        Ok(vec![(samples[SAMPLES / 2] - DELAY).as_secs_f64() * 1e6])
    })
}

fn ae<B: ApiState>() -> Result<()> {
    let mut el = EventLoop::<Option<Instant>, B>::new().map_err(skip)?;
    // A loop with no descriptor is not what a server sleeps in.
    let idle = el.add(std::os::unix::net::UnixDatagram::unbound()?)?;
    el.on_readable(idle, |_, _, _| {})?;
    measure(|| {
        el.call_after(DELAY, |_, fired| *fired = Some(Instant::now()));
        until_fired(|fired| Ok(el.turn(fired, Turn::FULL).map(drop)?))
    })
}

fn calloop() -> Result<()> {
    let mut el = calloop::EventLoop::<Option<Instant>>::try_new()?;
    measure(|| {
        let inserted = el.handle().insert_source(Timer::from_duration(DELAY), |_, _, fired| {
            *fired = Some(Instant::now());
            TimeoutAction::Drop
        });
        inserted.map_err(|refused| refused.error)?;
        until_fired(|fired| Ok(el.dispatch(None, fired)?))
    })
}

fn until_fired(mut turn: impl FnMut(&mut Option<Instant>) -> Result<()>) -> Result<Instant> {
    let mut fired = None;
    loop {
        turn(&mut fired)?;
        if let Some(when) = fired {
            return Ok(when);
        }
    }
}

fn tokio() -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    measure(|| {
        runtime.block_on(async {
            tokio::time::sleep(DELAY).await;
            Ok(Instant::now())
        })
    })
}

fn nanosleep() -> Result<Instant> {
    let delay = libc::timespec { tv_sec: 0, tv_nsec: DELAY.subsec_nanos() as _ };
    // SAFETY: `delay` is valid, and the place for the remainder may be null.
    let error =
        unsafe { libc::clock_nanosleep(libc::CLOCK_MONOTONIC, 0, &delay, std::ptr::null_mut()) };
    ensure!(error == 0, "clock_nanosleep failed with error {error}");
    Ok(Instant::now())
}
