//! Futures: wakes, channels, fairness, panics and wakers that are kept.

use std::cell::Cell;
use std::future::{pending, poll_fn};
use std::io::Write;
use std::os::unix::net::UnixStream;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::task::{Poll, Waker};
use std::thread;
use std::time::Duration;

use ae_task::{Tasks, sleep};

use crate::support::*;

suite! {
    only_the_loop_polls,
    a_channel_carries_messages_both_ways_between_threads,
    a_sleep_is_never_early,
    a_future_that_wakes_itself_starves_nothing,
    many_wakes_give_one_poll,
    a_panic_in_a_future_is_an_error,
    cancelling_drops_the_future_at_once,
    a_kept_waker_keeps_nothing_alive,
    a_future_may_run_another_loop,
}

fn only_the_loop_polls(mut el: Loop) {
    let polled = Rc::new(Cell::new(false));
    let shared = polled.clone();
    el.spawn(async move { (shared.set(true), shared).1 }, note).unwrap();
    assert!(!polled.get());
    assert_eq!(run(&mut el), ["Cell { value: true }"]);
}

fn a_channel_carries_messages_both_ways_between_threads(mut el: Loop) {
    let (ask, questions) = async_channel::bounded(1);
    let (answer, answers) = async_channel::bounded(1);
    let doubler = thread::spawn(move || {
        while let Ok(number) = questions.recv_blocking() {
            answer.send_blocking(number * 2).unwrap();
        }
    });
    let future = async move {
        let mut sum = 0;
        for number in 1..=1000 {
            ask.send(number).await.unwrap();
            sum += answers.recv().await.unwrap();
        }
        sum
    };
    el.spawn(future, note).unwrap();
    assert_eq!(run(&mut el), ["1001000"]);
    doubler.join().unwrap();
}

fn a_sleep_is_never_early(mut el: Loop) {
    let (start, delay) = (el.now(), Duration::from_millis(20));
    el.spawn(sleep(delay), note).unwrap();
    assert_eq!(run(&mut el), ["()"]);
    assert!(el.now() - start >= delay);
    assert!(el.stats().turns() < 10, "the loop spun");
}

fn a_future_that_wakes_itself_starves_nothing(mut el: Loop) {
    let polls = Rc::new(Cell::new(0));
    let counted = polls.clone();
    let spin = poll_fn(move |context| {
        counted.set(counted.get() + 1);
        context.waker().wake_by_ref();
        Poll::<()>::Pending
    });
    let spinner = el.spawn(spin, never).unwrap();
    let (socket, mut peer) = UnixStream::pair().unwrap();
    let socket = el.add(socket).unwrap();
    el.on_readable(socket, move |el, log, _| {
        log.push("read".into());
        el.remove(socket).unwrap();
        el.cancel_task(spinner).unwrap();
    })
    .unwrap();
    el.spawn(sleep(Duration::from_millis(2)), |el, _, _| {
        el.spawn_blocking(move || peer.write_all(b"x").unwrap(), |_, _, _| {}).unwrap();
    })
    .unwrap();
    assert_eq!(run(&mut el), ["read"]);
    assert!((1..=el.stats().turns()).contains(&polls.get()));
}

/// Spawns a future that never ends, and sends its waker at each poll.
fn spawn_reporter(el: &mut Loop) -> (ae_task::TaskId, mpsc::Receiver<Waker>) {
    let (report, wakers) = mpsc::channel();
    let future = poll_fn(move |context| {
        _ = report.send(context.waker().clone());
        Poll::<()>::Pending
    });
    (el.spawn(future, never).unwrap(), wakers)
}

fn many_wakes_give_one_poll(mut el: Loop) {
    let (_, wakers) = spawn_reporter(&mut el);
    step(&mut el);
    let waker = wakers.try_recv().unwrap();
    (0..100).for_each(|_| waker.wake_by_ref());
    (0..3).for_each(|_| _ = step(&mut el));
    assert_eq!(wakers.try_iter().count(), 1);
}

fn a_panic_in_a_future_is_an_error(mut el: Loop) {
    el.spawn(async { panic!("at once") }, note::<()>).unwrap();
    let later = async {
        yield_now().await;
        panic!("later")
    };
    el.spawn(later, note::<()>).unwrap();
    el.spawn(sleep(Duration::ZERO), note).unwrap();
    assert_eq!(run(&mut el), ["the task panicked: at once", "the task panicked: later", "()"]);
}

fn cancelling_drops_the_future_at_once(mut el: Loop) {
    for turns in 0..2 {
        let token = Rc::new(());
        let held = token.clone();
        let id = el.spawn(async { (held, pending::<()>().await) }, never).unwrap();
        (0..turns).for_each(|_| _ = step(&mut el));
        el.cancel_task(id).unwrap();
        assert_eq!(Rc::strong_count(&token), 1);
        assert!(run(&mut el).is_empty());
    }
}

fn a_kept_waker_keeps_nothing_alive(first: Loop) {
    let before = open_descriptors();
    for round in 0..40 {
        let mut el = another(&first);
        let (id, wakers) = spawn_reporter(&mut el);
        step(&mut el);
        let (waker, stop) = (wakers.recv().unwrap(), Arc::new(AtomicBool::new(false)));
        let stopped = stop.clone();
        let racer = thread::spawn(move || {
            while !stopped.load(Ordering::Relaxed) {
                waker.wake_by_ref();
                thread::yield_now();
            }
            waker.wake();
        });
        wait_until(|| step(&mut el).is_empty() && wakers.try_recv().is_ok());
        if round % 2 == 0 {
            el.cancel_task(id).unwrap();
            assert!(run(&mut el).is_empty());
        }
        drop(el);
        // This ends only if the future, which holds the sender, has been dropped.
        wakers.iter().for_each(Waker::wake);
        assert_eq!(open_descriptors(), before);
        stop.store(true, Ordering::Relaxed);
        racer.join().unwrap();
    }
}

fn a_future_may_run_another_loop(mut el: Loop) {
    let mut inner = another(&el);
    let future = async move {
        inner.spawn(sleep(Duration::from_millis(1)), note).unwrap();
        let log = run(&mut inner);
        sleep(Duration::from_millis(1)).await;
        log
    };
    el.spawn(future, note).unwrap();
    assert_eq!(run(&mut el), ["[\"()\"]"]);
}
