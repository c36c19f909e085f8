//! Tokens go round a few socket pairs, and each event resets one of many timers.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Instant;

use ae_epoll::{EventLoop, Next, TimerId, Turn};
use anyhow::{Result, ensure};

use super::load::Random;
use crate::worker;

const PAIRS: usize = 100;
const TOKENS: usize = 10;
const EVENTS: usize = 5_000;

struct Chain {
    writers: Vec<UnixStream>,
    timers: Vec<TimerId>,
    random: Random,
    events: usize,
}

pub(super) fn serve(count: usize) -> Result<()> {
    let mut el = EventLoop::<Chain>::new()?;
    let mut chain =
        Chain { writers: Vec::new(), timers: Vec::new(), random: Random::new(), events: 0 };
    for number in 0..count {
        let early = move |_: &mut _, _: &mut _, _| -> Next { panic!("timer {number} fired early") };
        chain.timers.push(el.add_timer(chain.random.delay(), early));
    }
    for pair in 0..PAIRS {
        let (reader, mut writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        if pair % (PAIRS / TOKENS) == 0 {
            writer.write_all(b"t")?;
        }
        chain.writers.push(writer);
        let reader = el.add(reader)?;
        el.on_readable(reader, move |el, chain, event| {
            let mut reader = el.get(event.io()).expect("it is never removed");
            reader.read_exact(&mut [0]).expect("a token is there");
            chain.writers[(pair + 1) % PAIRS].write_all(b"t").expect("there is room");
            let timer = chain.timers[chain.random.below(count)];
            el.reset_timer_at(timer, el.cached_now() + chain.random.delay()).expect("it is set");
            chain.events += 1;
        })?;
    }
    worker::serve(|| {
        chain.events = 0;
        let start = Instant::now();
        for _ in 0..EVENTS / TOKENS {
            el.turn(&mut chain, Turn::FULL)?;
        }
        let each = start.elapsed().as_nanos() as f64 / EVENTS as f64;
        ensure!(chain.events == EVENTS, "{} events, not {EVENTS}", chain.events);
        Ok(vec![each])
    })
}
