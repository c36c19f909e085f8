//! Futures on the simulator, which has a virtual clock and sees no real descriptor.

use std::future::{pending, poll_fn};
use std::pin::{Pin, pin};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use ae_core::{EventLoop, Time, Turn};
use ae_task::{Sleep, Tasks, sleep};
use ae_testkit::sim::Sim;

use crate::support::yield_now;

const HOUR: Duration = Duration::from_secs(3600);

/// The state is the hour at which each task ended.
type Loop = EventLoop<Vec<u64>, Sim>;

fn spawn(el: &mut Loop, future: impl Future<Output = ()> + 'static) -> ae_task::TaskId {
    let done = |el: &mut Loop, hours: &mut Vec<u64>, result: Result<(), _>| {
        result.unwrap();
        hours.push((el.now() - Time::default()).as_secs() / HOUR.as_secs());
    };
    el.spawn(future, done).unwrap()
}

fn run(el: &mut Loop) -> Vec<u64> {
    let mut hours = Vec::new();
    el.run_until_idle(&mut hours).unwrap();
    hours
}

async fn start(sleep: &mut Sleep) {
    let first = poll_fn(|context| Poll::Ready(Pin::new(&mut *sleep).poll(context))).await;
    assert!(first.is_pending());
}

#[test]
fn sleeps_follow_the_virtual_clock() {
    let mut el = Loop::new().unwrap();
    spawn(&mut el, sleep(HOUR * 24));
    spawn(&mut el, async {
        for _ in 0..3 {
            sleep(HOUR).await;
            yield_now().await;
        }
    });
    assert_eq!(run(&mut el), [3, 24]);
}

#[test]
fn a_timer_and_another_future_wake_a_future() {
    let mut el = Loop::new().unwrap();
    let (sender, receiver) = async_channel::bounded(1);
    let clone = sender.clone();
    el.call_after(HOUR, move |_, _| clone.try_send(()).unwrap());
    spawn(&mut el, async move {
        sleep(HOUR * 2).await;
        sender.send(()).await.unwrap();
    });
    for receiver in [receiver.clone(), receiver] {
        spawn(&mut el, async move { receiver.recv().await.unwrap() });
    }
    assert_eq!(run(&mut el), [1, 2, 2]);
}

#[test]
fn a_later_library_hook_wakes_a_future() {
    let mut el = Loop::new().unwrap();
    let (sender, receiver) = async_channel::bounded(1);
    spawn(&mut el, async move { receiver.recv().await.unwrap() });
    el.call_after(HOUR, |_, _| {});
    el.last_before_sleep(move |el, _| {
        if el.now() >= Time::default() + HOUR {
            _ = sender.try_send(());
        }
    });
    assert_eq!(run(&mut el), [1]);
}

#[test]
fn a_dropped_sleep_never_wakes_the_loop() {
    let mut el = Loop::new().unwrap();
    spawn(&mut el, async {
        let mut dropped = sleep(HOUR);
        start(&mut dropped).await;
        yield_now().await;
        drop(dropped);
        pending().await
    });
    let cancelled = spawn(&mut el, sleep(HOUR * 2));
    for _ in 0..3 {
        el.turn(&mut Vec::new(), Turn::FULL | Turn::DONT_WAIT).unwrap();
    }
    el.cancel_task(cancelled).unwrap();
    el.call_after(HOUR * 3, |_, _| {});
    el.turn(&mut Vec::new(), Turn::FULL).unwrap();
    assert_eq!(el.now(), Time::default() + HOUR * 3);
}

#[test]
fn a_sleep_that_moves_wakes_its_new_task() {
    let mut el = Loop::new().unwrap();
    let (sender, receiver) = async_channel::bounded(1);
    spawn(&mut el, async move {
        let mut moved = sleep(HOUR * 2);
        start(&mut moved).await;
        sleep(HOUR).await;
        sender.send(moved).await.unwrap();
    });
    spawn(&mut el, async move { receiver.recv().await.unwrap().await });
    assert_eq!(run(&mut el), [1, 2]);
}

#[test]
#[should_panic(expected = "await it in a future given to `Tasks::spawn`")]
fn a_sleep_without_a_loop_says_so() {
    _ = pin!(sleep(HOUR)).poll(&mut Context::from_waker(Waker::noop()));
}
