//! Busy polling. The clock moves by a fixed step in each poll, so the counts of polls are exact.

use crate::support::*;

const STEP: Duration = Duration::from_micros(10);
/// How many polls a busy poll makes if it finds nothing ready.
const POLLS: usize = 5;
const LIMIT: Duration = STEP.saturating_mul(POLLS as u32);

/// A loop that busy-polls, with one socket whose handler reads all available input.
struct Fixture {
    el: El,
    spy: Rc<Spy>,
    peer: Socket,
}

impl Fixture {
    fn new(kit: &Kit) -> Fixture {
        let (mut el, spy) = kit.el_with_spy();
        spy.step_clock(el.now(), STEP);
        el.set_busy_poll(LIMIT);
        let (io, peer) = idle_socket(&mut el);
        el.on_readable(io, |el, log, event| {
            drain(&el[event.io()]);
            log.push("read");
        })
        .unwrap();
        Fixture { el, spy, peer }
    }

    /// Takes a turn, and returns its log and how many polls it made.
    #[track_caller]
    fn turn(&mut self, flags: Turn) -> (Log, usize) {
        self.spy.polls.set(0);
        (turn(&mut self.el, flags), self.spy.polls.get())
    }

    #[track_caller]
    fn serve_a_message(&mut self) {
        send(&self.peer);
        assert_eq!(self.turn(NO_WAIT), (vec!["read"], 1));
    }

    #[track_caller]
    fn assert_sleeps_at_once(&mut self, flags: Turn) {
        timer(&mut self.el, MS, "slept");
        assert_eq!(self.turn(flags), (vec!["slept"], 1));
        assert_eq!(self.spy.timeout.get(), Some(MS));
    }
}

pub(super) fn follows_an_event_and_ends_its_turn(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.serve_a_message();
    add_logging_hooks(&mut f.el);
    assert_eq!(f.turn(Turn::FULL), (vec!["before", "after"], POLLS));
    assert_eq!(f.spy.timeout.get(), Some(ZERO));
    f.assert_sleeps_at_once(Turn::ALL_EVENTS);
}

pub(super) fn ends_with_the_first_event(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.serve_a_message();
    for _ in 0..3 {
        send(&f.peer);
        assert_eq!(f.turn(Turn::FULL), (vec!["read"], 1));
        assert_eq!(f.spy.timeout.get(), Some(ZERO));
    }
}

pub(super) fn ends_at_the_nearest_timer(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.serve_a_message();
    timer(&mut f.el, 2 * STEP, "timer");
    assert_eq!(f.turn(Turn::FULL), (vec!["timer"], 2));
}

pub(super) fn timers_alone_start_none(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.el.add_timer(2 * STEP, |_, log, _| {
        log.push("tick");
        Next::After(2 * STEP)
    });
    for _ in 0..2 {
        for _ in 0..10 {
            assert_eq!(f.turn(Turn::FULL), (vec!["tick"], 1));
            assert_eq!(f.spy.timeout.get(), Some(2 * STEP));
        }
        f.serve_a_message();
        assert_eq!(f.turn(Turn::FULL), (vec!["tick"], 1));
        assert_eq!(f.spy.timeout.get(), Some(ZERO));
    }
}

pub(super) fn is_off_at_zero_and_lasts_ten_milliseconds_at_most(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.el.set_busy_poll(Duration::MAX);
    f.serve_a_message();
    assert_eq!(f.turn(Turn::FULL), (vec![], 1000));
    f.serve_a_message();
    f.el.set_busy_poll(ZERO);
    f.assert_sleeps_at_once(Turn::FULL);
}

pub(super) fn needs_a_turn_that_waits_for_descriptors(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.serve_a_message();
    assert_eq!(f.turn(NO_WAIT), (vec![], 1));
    f.assert_sleeps_at_once(Turn::TIME_EVENTS);
    f.spy.polls.set(0);
    f.el.before_sleep(|el, _| el.stop());
    f.el.run(&mut Log::new()).unwrap();
    assert_eq!(f.spy.polls.get(), 1, "it went on after a stop request");
    assert_eq!(f.turn(Turn::FULL), (vec![], POLLS));
}

pub(super) fn an_interruption_or_a_failure_ends_it(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.serve_a_message();
    f.spy.fail_next.set(Some(libc::EINTR));
    assert_eq!(f.turn(Turn::FULL), (vec![], 0));
    f.serve_a_message();
    f.spy.fail_next.set(Some(libc::EIO));
    assert_eq!(f.el.run(&mut Log::new()).unwrap_err().raw_os_error(), Some(libc::EIO));
}

pub(super) fn ends_on_a_clock_that_stands_still(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.spy.step_clock(f.el.now(), ZERO);
    f.serve_a_message();
    assert_eq!(f.turn(Turn::FULL), (vec![], 1));
    f.assert_sleeps_at_once(Turn::FULL);
}

pub(super) fn is_booked_as_sleep(kit: &Kit) {
    let mut f = Fixture::new(kit);
    f.serve_a_message();
    f.el.measure_time(true);
    assert_eq!(f.turn(Turn::FULL), (vec![], POLLS));
    assert_eq!((f.el.stats().asleep(), f.el.stats().busy()), (LIMIT, ZERO));
}
