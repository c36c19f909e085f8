//! Forked children, with the pool's threads at work in the parent.

use std::time::Duration;

use ae_task::{Tasks, sleep};

use crate::support::*;

suite! {
    pending_tasks_fail_in_the_child_and_go_on_in_the_parent,
    a_child_cancels_inherited_work,
    a_child_of_an_idle_pool_starts_its_own_threads,
    a_child_never_waits_for_the_locks_of_a_busy_pool,
}

/// Runs `child` in a forked child, and gives the loop back once that has passed.
fn fork(el: Loop, child: impl FnOnce(Loop)) -> Loop {
    let mut el = Some(el);
    test_support::in_child(|| child(el.take().unwrap()));
    el.unwrap()
}

fn pending_tasks_fail_in_the_child_and_go_on_in_the_parent(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    el.spawn_blocking(|| 1, note).unwrap();
    let (_, release) = occupy(&mut el, 2);
    el.spawn_blocking(|| 3, note).unwrap();
    el.spawn(async { 4 }, note).unwrap();
    el = fork(el, drop);
    el = fork(el, |mut el| {
        el.after_fork().unwrap();
        assert_eq!(run(&mut el), ["lost"; 4]);
        el.spawn_blocking(|| 5, note).unwrap();
        assert_eq!(run(&mut el), ["5"]);
        el.spawn(sleep(Duration::from_millis(1)), note).unwrap();
        assert_eq!(run(&mut el), ["()"]);
    });
    drop(release);
    let mut log = run(&mut el);
    log.sort();
    assert_eq!(log, ["1", "2", "3", "4"]);
}

fn a_child_cancels_inherited_work(mut el: Loop) {
    let (id, release) = occupy(&mut el, 1);
    el = fork(el, |mut el| {
        el.after_fork().unwrap();
        el.cancel_task(id).unwrap();
        assert!(run(&mut el).is_empty());
    });
    drop(release);
    assert_eq!(run(&mut el), ["1"]);
}

fn a_child_of_an_idle_pool_starts_its_own_threads(mut el: Loop) {
    el.spawn_blocking(|| 1, note).unwrap();
    assert_eq!(run(&mut el), ["1"]);
    fork(el, |mut el| {
        el.after_fork().unwrap();
        assert!(run(&mut el).is_empty());
        el.spawn_blocking(|| 2, note).unwrap();
        assert_eq!(run(&mut el), ["2"]);
    });
}

/// The work is empty and threads end at once, so they spend their time in locks, starts and exits.
fn a_child_never_waits_for_the_locks_of_a_busy_pool(mut el: Loop) {
    const BATCH: usize = 300;
    el.set_max_threads(4).unwrap();
    el.set_thread_idle_timeout(Duration::ZERO);
    for round in 0..60 {
        (0..BATCH).for_each(|_| _ = el.spawn_blocking(|| (), note).unwrap());
        el = fork(el, |mut el| {
            if round % 3 > 0 {
                el.after_fork().unwrap();
                el.spawn_blocking(|| (), note).unwrap();
                let log = run(&mut el);
                assert_eq!(log[..BATCH], ["lost"; BATCH]);
                assert_eq!(log[BATCH..], ["()"]);
            }
        });
        assert_eq!(run(&mut el), ["()"; BATCH]);
    }
}
