//! The simulator, as its users see it.

use std::fs::File;
use std::io;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ae_core::{EventLoop, Io, Mask, Next, Time, Turn};
use ae_testkit::sim::{Control, Fault, Sim, StandIn};

/// The number of each handler that was called, with the time of the call.
type Log = Vec<(u32, Time)>;
type El = EventLoop<Log, Sim>;

const SECOND: Duration = Duration::from_secs(1);
const NO_WAIT: Turn = Turn::FULL.union(Turn::DONT_WAIT);

fn at(seconds: u32) -> Time {
    Time::from_nanos(0) + SECOND * seconds
}

fn start(seed: u64) -> (El, Control) {
    let sim = Sim::new(seed);
    let control = sim.control();
    (El::with_backend(sim), control)
}

fn reader(el: &mut El, name: u32) -> Io<StandIn> {
    let io = el.add(el.backend().control().stand_in().unwrap()).unwrap();
    el.on_readable(io, move |el, log, _| log.push((name, el.now()))).unwrap();
    io
}

fn timer(el: &mut El, delay: Duration, name: u32) {
    el.call_after(delay, move |el, log| log.push((name, el.now())));
}

#[track_caller]
fn turn(el: &mut El, flags: Turn) -> Log {
    let mut log = Log::new();
    el.turn(&mut log, flags).unwrap();
    log
}

#[track_caller]
fn assert_deadlocks(el: &mut El, why: &str) {
    let error = el.run(&mut Log::new()).unwrap_err();
    assert!(error.to_string().contains(why), "{error}");
    assert_eq!(io::Error::from(error).kind(), io::ErrorKind::Deadlock);
}

#[test]
fn a_busy_poll_ends_and_passes_no_time() {
    let (mut el, control) = start(0);
    el.set_busy_poll(Duration::from_micros(50));
    let io = reader(&mut el, 1);
    timer(&mut el, SECOND, 2);
    control.set_ready(io, Mask::READABLE);
    assert_eq!(turn(&mut el, Turn::FULL), [(1, at(0))]);
    control.set_ready(io, Mask::NONE);
    assert_eq!((turn(&mut el, Turn::FULL), el.now()), (vec![], at(0)));
    assert_eq!(turn(&mut el, Turn::FULL), [(2, at(1))]);
}

#[test]
fn a_day_of_timers_is_exact() {
    let (mut el, _) = start(0);
    el.add_timer(SECOND, |el, log, _| {
        log.push((0, el.now()));
        if log.len() < 86_400 { Next::After(SECOND) } else { Next::Stop }
    });
    let mut log = Log::new();
    el.run_until_idle(&mut log).unwrap();
    assert!(log.into_iter().eq((1..=86_400).map(|second| (0, at(second)))));
}

#[test]
fn readiness_is_level_triggered_and_outlasts_interest() {
    let (mut el, control) = start(0);
    let io = reader(&mut el, 1);
    control.set_ready(io, Mask::WRITABLE);
    assert_eq!(el.turn(&mut Log::new(), NO_WAIT).unwrap(), 0);
    control.set_ready(io, Mask::READABLE);
    (0..3).for_each(|_| assert_eq!(turn(&mut el, Turn::FULL), [(1, at(0))]));
    el.disable(io, Mask::READABLE).unwrap();
    timer(&mut el, SECOND, 2);
    assert_eq!(turn(&mut el, Turn::FULL), [(2, at(1))]);
    el.enable(io, Mask::READABLE).unwrap();
    assert_eq!(turn(&mut el, Turn::FULL), [(1, at(1))]);
    control.set_ready(io.fd(), Mask::NONE);
    assert_eq!(turn(&mut el, NO_WAIT), []);
}

#[test]
fn scripts_and_timers_interleave() {
    let (mut el, control) = start(0);
    let io = reader(&mut el, 1);
    control.set_ready_at(at(9), io, Mask::NONE);
    control.set_ready_at(at(9), io, Mask::READABLE);
    control.set_ready_at(at(2), io, Mask::WRITABLE);
    control.set_ready_at(at(12), io, Mask::NONE);
    timer(&mut el, 5 * SECOND, 2);
    assert_eq!(turn(&mut el, Turn::FULL), [(2, at(5))]);
    assert_eq!(turn(&mut el, Turn::FULL), [(1, at(9))]);
    control.advance(4 * SECOND);
    assert_eq!((turn(&mut el, NO_WAIT), control.now()), (vec![], at(13)));
    control.set_ready_at(at(1), io, Mask::READABLE);
    assert_eq!(turn(&mut el, Turn::FULL), [(1, at(13))]);
    timer(&mut el, SECOND, 3);
    assert_eq!(turn(&mut el, Turn::TIME_EVENTS), [(3, at(14))]);
}

#[test]
fn a_script_ends_with_its_stand_in() {
    let (mut el, control) = start(0);
    let io = reader(&mut el, 1);
    control.set_ready(io, Mask::READABLE);
    control.set_ready_at(at(5), io, Mask::READABLE);
    el.remove(io).unwrap();
    assert_deadlocks(&mut el, "for ever");
    assert_eq!(control.now(), at(0));
}

#[test]
fn a_real_object_follows_the_script_until_forgotten() {
    let (mut el, control) = start(0);
    let io = el.add(UnixStream::pair().unwrap().0).unwrap();
    el.on_writable(io, |el, log, _| log.push((1, el.now()))).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), []);
    control.set_ready(io, Mask::BOTH);
    assert_eq!(turn(&mut el, NO_WAIT), [(1, at(0))]);
    control.forget(io);
    assert_eq!(turn(&mut el, NO_WAIT), []);
}

#[test]
fn nothing_from_outside_the_script_wakes_the_loop() {
    let (mut el, _) = start(0);
    let handle = el.handle().unwrap();
    handle.post(|_, _| panic!("it came")).unwrap();
    assert_deadlocks(&mut el, "for ever");
}

#[test]
fn an_endless_sleep_is_an_error_whatever_the_faults() {
    for fault in [Fault::ShuffledOrder, Fault::SpuriousWake, Fault::InterruptedPoll] {
        let (mut el, control) = start(0);
        let io = reader(&mut el, 1);
        control.set_fault(fault, 1.0);
        control.set_ready_at(at(1), io, Mask::WRITABLE);
        assert_deadlocks(&mut el, "for ever");
        control.set_ready(io, Mask::READABLE);
        assert_eq!(turn(&mut el, Turn::FULL), [(1, at(1))]);
    }
}

#[test]
fn a_timer_that_never_comes_is_an_endless_sleep() {
    let (mut el, _) = start(0);
    el.call_after(Duration::MAX, |_, _| panic!("it came"));
    assert_deadlocks(&mut el, "for ever");
}

#[test]
fn a_loop_that_never_sleeps_is_an_error() {
    let (mut el, control) = start(0);
    let io = reader(&mut el, 1);
    el.on_readable(io, |_, _, _| {}).unwrap();
    control.set_ready(io, Mask::READABLE);
    assert_deadlocks(&mut el, "spins");
}

#[test]
fn early_wakes_never_move_a_timer() {
    for (fault, calls_reader) in [(Fault::SpuriousWake, true), (Fault::InterruptedPoll, false)] {
        let (mut el, control) = start(1);
        reader(&mut el, 1);
        timer(&mut el, SECOND, 2);
        control.set_fault(fault, 1.0);
        let mut log = turn(&mut el, Turn::FULL);
        assert!(at(0) < el.now() && el.now() < at(1));
        assert_eq!(!log.is_empty(), calls_reader);
        while el.timer_count() > 0 {
            log = turn(&mut el, Turn::FULL);
        }
        assert_eq!(log.last(), Some(&(2, at(1))));
    }
}

#[test]
fn shuffling_changes_only_the_order() {
    let (mut el, control) = start(1);
    (0..10).for_each(|name| control.set_ready(reader(&mut el, name), Mask::READABLE));
    let plain = turn(&mut el, Turn::FULL);
    assert_eq!(plain, Log::from_iter((0..10).map(|name| (name, at(0)))));
    control.set_fault(Fault::ShuffledOrder, 1.0);
    let mut shuffled = turn(&mut el, Turn::FULL);
    assert_ne!(shuffled, plain);
    shuffled.sort();
    assert_eq!(shuffled, plain);
}

#[test]
fn failures_lose_nothing() {
    let (mut el, control) = start(0);
    let io = el.add(control.stand_in().unwrap()).unwrap();
    control.set_ready(io, Mask::READABLE);
    control.set_fault(Fault::FailedWatch, 1.0);
    let refused = el.on_readable(io, |_, _, _| {}).unwrap_err();
    assert_eq!(refused.raw_os_error(), Some(libc::ENOMEM));
    control.set_fault(Fault::FailedWatch, 0.0);
    el.on_readable(io, |el, log, _| log.push((1, el.now()))).unwrap();
    control.set_fault(Fault::FailedPoll, 1.0);
    assert_eq!(el.run(&mut Log::new()).unwrap_err().raw_os_error(), Some(libc::EIO));
    control.set_fault(Fault::FailedPoll, 0.0);
    assert_eq!(turn(&mut el, Turn::FULL), [(1, at(0))]);
}

#[test]
#[should_panic = "NaN is not between 0 and 1"]
fn a_bad_probability_is_refused() {
    start(0).1.set_fault(Fault::FailedPoll, f64::NAN);
}

#[test]
fn the_seed_decides_the_run_and_descriptor_numbers_do_not() {
    let run = |seed, descending: bool| {
        let (mut el, control) = start(seed);
        let mut fillers = Vec::from_iter((0..8).map(|_| File::open("/dev/null").unwrap()));
        for name in 0..8 {
            if descending {
                fillers.pop();
            }
            control.set_ready_at(at(name + 1), reader(&mut el, name), Mask::READABLE);
        }
        use Fault::*;
        for fault in [SpuriousWake, ShuffledOrder, InterruptedPoll, FailedPoll] {
            control.set_fault(fault, 0.3);
        }
        let mut log = Log::new();
        let results = Vec::from_iter((0..100).map(|_| {
            control.advance(SECOND / 10);
            el.turn(&mut log, Turn::FULL).ok()
        }));
        (log, results)
    };
    for seed in 0..20 {
        assert_eq!(run(seed, false), run(seed, true));
        assert_ne!(run(seed, false), run(seed + 1, false));
    }
}
