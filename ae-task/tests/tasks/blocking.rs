//! The pool: results, its bound, its threads, cancelling and dropping.

use std::io::{self, ErrorKind};
use std::rc::Rc;
use std::sync::{Arc, Barrier};
use std::time::Duration;
use std::{panic, thread};

use ae_task::Tasks;
#[cfg(target_os = "linux")]
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigSet, Signal};

use crate::support::*;

suite! {
    work_runs_elsewhere_and_its_callback_on_the_loop,
    a_panic_comes_back_as_an_error,
    the_default_bound_lets_64_run_at_once,
    work_beyond_the_bound_waits_in_order,
    a_raised_bound_starts_waiting_work,
    a_lowered_bound_ends_threads,
    an_idle_thread_is_used_again_and_then_ends,
    threads_block_signals,
    cancelled_work_never_starts,
    cancelled_work_that_runs_is_not_awaited,
    a_result_that_has_arrived_can_be_cancelled,
    a_stale_key_reaches_nothing,
    a_dropped_loop_waits_for_nothing,
    an_unused_pool_costs_nothing,
    a_want_of_descriptors_is_an_error,
    a_thread_of_its_own_needs_no_place_in_the_pool,
    a_thread_of_its_own_outlives_its_future,
}
#[cfg(target_os = "linux")]
suite!(a_refused_thread_is_an_error_only_without_another);

fn a_thread_of_its_own_needs_no_place_in_the_pool(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    let (stuck, _release) = occupy(&mut el, 1);
    el.cancel_task(stuck).unwrap();
    let thread = ae_task::spawn_thread(|| 2).unwrap();
    el.spawn(async { thread.await.unwrap() }, note).unwrap();
    assert_eq!(run(&mut el), ["2"]);

    let thread = ae_task::spawn_thread(|| panic!("on purpose")).unwrap();
    el.spawn(async { thread.await.is_err_and(|error| error.is_panic()) }, note).unwrap();
    assert_eq!(run(&mut el), ["true"]);
}

fn a_thread_of_its_own_outlives_its_future(_: Loop) {
    let (barrier, token) = (Arc::new(Barrier::new(2)), Arc::new(()));
    let (for_work, held) = (Arc::clone(&barrier), Arc::clone(&token));
    let work = move || {
        hold_until_exit(held);
        for_work.wait();
        PanicsOnDrop
    };
    drop(ae_task::spawn_thread(work).unwrap());
    barrier.wait();
    wait_until(|| Arc::strong_count(&token) == 1);
}

fn work_runs_elsewhere_and_its_callback_on_the_loop(mut el: Loop) {
    let here = Rc::new(thread::current().id());
    let done = move |_: &mut Loop, log: &mut Log, there: Result<_, _>| {
        assert_ne!(there.unwrap(), *here);
        assert_eq!(thread::current().id(), *here);
        log.push("done".into());
    };
    el.spawn_blocking(|| thread::current().id(), done).unwrap();
    assert_eq!(run(&mut el), ["done"]);
}

fn a_panic_comes_back_as_an_error(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    el.spawn_blocking(|| panic!("plain"), note::<()>).unwrap();
    el.spawn_blocking(|| panic::panic_any(format!("number {}", 2)), note::<()>).unwrap();
    el.spawn_blocking(|| panic::panic_any(PanicsOnDrop), note::<()>).unwrap();
    let convert = |_: &mut Loop, log: &mut Log, result: Result<(), ae_task::TaskError>| {
        let error = result.unwrap_err();
        assert!(error.is_panic() && !error.is_lost_in_fork());
        log.push(io::Error::from(error).to_string());
    };
    el.spawn_blocking(|| panic!("io"), convert).unwrap();
    let expected =
        [": plain", ": number 2", "", ": io"].map(|end| format!("the task panicked{end}"));
    assert_eq!(run(&mut el), expected);
}

fn the_default_bound_lets_64_run_at_once(mut el: Loop) {
    let barrier = Arc::new(Barrier::new(64));
    for barrier in vec![barrier; 64] {
        el.spawn_blocking(move || barrier.wait(), note).unwrap();
    }
    assert_eq!(run(&mut el).len(), 64);
}

fn work_beyond_the_bound_waits_in_order(mut el: Loop) {
    assert_eq!(el.set_max_threads(0).unwrap_err().kind(), ErrorKind::InvalidInput);
    el.set_max_threads(1).unwrap();
    let (_, release) = occupy(&mut el, 0);
    for number in 1..4 {
        el.spawn_blocking(move || number, note).unwrap();
    }
    thread::sleep(Duration::from_millis(20));
    assert!(step(&mut el).is_empty());
    drop(release);
    assert_eq!(run(&mut el), ["0", "1", "2", "3"]);
}

fn a_raised_bound_starts_waiting_work(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    let (_, release) = occupy(&mut el, ());
    el.spawn_blocking(move || drop(release), note).unwrap();
    el.set_max_threads(2).unwrap();
    assert_eq!(run(&mut el).len(), 2);
}

fn a_lowered_bound_ends_threads(mut el: Loop) {
    el.set_thread_idle_timeout(Duration::MAX);
    let (token, barrier) = (Arc::new(()), Arc::new(Barrier::new(4)));
    for (token, barrier) in vec![(token.clone(), barrier); 4] {
        el.spawn_blocking(move || (hold_until_exit(token), barrier.wait()), note).unwrap();
    }
    run(&mut el);
    assert_eq!(Arc::strong_count(&token), 5);
    el.set_max_threads(1).unwrap();
    wait_until(|| Arc::strong_count(&token) == 2);
    drop(el);
    wait_until(|| Arc::strong_count(&token) == 1);
}

fn an_idle_thread_is_used_again_and_then_ends(mut el: Loop) {
    el.set_thread_idle_timeout(Duration::MAX);
    let token = Arc::new(());
    let which_thread = |el: &mut Loop| {
        let token = token.clone();
        el.spawn_blocking(|| (hold_until_exit(token), thread::current().id()), note).unwrap();
        run(el)
    };
    let first = which_thread(&mut el);
    (0..20).for_each(|_| assert_eq!(which_thread(&mut el), first));
    el.set_thread_idle_timeout(Duration::from_millis(5));
    wait_until(|| Arc::strong_count(&token) == 1);
    assert_ne!(which_thread(&mut el), first);
}

fn threads_block_signals(mut el: Loop) {
    let blocked = || {
        let mask = SigSet::thread_get_mask().unwrap();
        [Signal::SIGTERM, Signal::SIGCHLD, Signal::SIGSEGV].map(|signal| mask.contains(signal))
    };
    let before = blocked();
    el.spawn_blocking(blocked, note).unwrap();
    assert_eq!(run(&mut el), ["[true, true, false]"]);
    assert_eq!(blocked(), before);
}

fn cancelled_work_never_starts(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    let (_, release) = occupy(&mut el, 1);
    let token = Arc::new(());
    let (in_work, in_done) = (token.clone(), token.clone());
    let id = el.spawn_blocking(|| std::mem::forget(in_work), |_, _, _| std::mem::forget(in_done));
    el.cancel_task(id.unwrap()).unwrap();
    assert_eq!(Arc::strong_count(&token), 1);
    el.spawn_blocking(|| 2, note).unwrap();
    drop(release);
    assert_eq!(run(&mut el), ["1", "2"]);
}

fn cancelled_work_that_runs_is_not_awaited(mut el: Loop) {
    let token = Arc::new(());
    let (id, release) = occupy(&mut el, token.clone());
    el.cancel_task(id).unwrap();
    assert!(run(&mut el).is_empty());
    drop(release);
    wait_until(|| Arc::strong_count(&token) == 1);
    assert!(run(&mut el).is_empty());
}

fn a_result_that_has_arrived_can_be_cancelled(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    let token = Arc::new(());
    let result = token.clone();
    let finished = el.spawn_blocking(|| result, never).unwrap();
    // The only thread gets to this work after it has sent the first result.
    let (running, _release) = occupy(&mut el, ());
    el.cancel_task(running).unwrap();
    el.cancel_task(finished).unwrap();
    assert!(run(&mut el).is_empty());
    assert_eq!(Arc::strong_count(&token), 1);
}

fn a_stale_key_reaches_nothing(mut el: Loop) {
    let mut other = another(&el);
    let ended = el.spawn_blocking(|| 1, note).unwrap();
    assert_eq!(other.cancel_task(ended).unwrap_err().kind(), ErrorKind::NotFound);
    other.spawn_blocking(|| 2, note).unwrap();
    assert_eq!(other.cancel_task(ended).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!(run(&mut el), ["1"]);
    el.spawn_blocking(|| 3, note).unwrap();
    assert_eq!(el.cancel_task(ended).unwrap_err().kind(), ErrorKind::NotFound);
    assert_eq!([run(&mut other), run(&mut el)], [["2"], ["3"]]);
}

fn a_dropped_loop_waits_for_nothing(first: Loop) {
    let before = open_descriptors();
    let mut el = another(&first);
    el.set_max_threads(1).unwrap();
    let (running, queued) = (Arc::new(()), Arc::new(()));
    let (_, release) = occupy(&mut el, running.clone());
    let in_work = queued.clone();
    el.spawn_blocking(|| std::mem::forget(in_work), never).unwrap();
    drop(el);
    assert_eq!((Arc::strong_count(&queued), open_descriptors()), (1, before));
    drop(release);
    wait_until(|| Arc::strong_count(&running) == 1);
}

fn an_unused_pool_costs_nothing(mut el: Loop) {
    let before = open_descriptors();
    el.set_max_threads(3).unwrap();
    el.set_thread_idle_timeout(Duration::ZERO);
    assert_eq!((open_descriptors(), el.io_count(), el.timer_count()), (before, 0, 0));
}

fn a_want_of_descriptors_is_an_error(mut el: Loop) {
    let (usual, _) = test_support::limit_descriptors(3);
    let errors = [el.spawn_blocking(|| (), never), el.spawn(async {}, never)];
    test_support::limit_descriptors(usual);
    for error in errors.map(Result::unwrap_err) {
        assert!(error.to_string().starts_with("cannot open a descriptor for tasks: "), "{error}");
    }
    el.spawn_blocking(|| 1, note).unwrap();
    assert_eq!(run(&mut el), ["1"]);
}

/// A limit on address space leaves no room for a stack, and binds root too.
#[cfg(target_os = "linux")]
fn a_refused_thread_is_an_error_only_without_another(mut el: Loop) {
    fn without_room<T>(call: impl FnOnce() -> T) -> T {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let size = status.split_once("VmSize:").unwrap().1.split_whitespace().next().unwrap();
        let kib: libc::rlim_t = size.parse().unwrap();
        let (soft, hard) = getrlimit(Resource::RLIMIT_AS).unwrap();
        setrlimit(Resource::RLIMIT_AS, (kib + 1024) * 1024, hard).unwrap();
        let result = call();
        setrlimit(Resource::RLIMIT_AS, soft, hard).unwrap();
        result
    }
    let error = without_room(|| el.spawn_blocking(|| (), never)).unwrap_err();
    assert!(error.to_string().starts_with("cannot start a thread"), "{error}");
    assert!(run(&mut el).is_empty());
    assert!(without_room(|| ae_task::spawn_thread(|| ())).is_err());

    let (_, release) = occupy(&mut el, 1);
    without_room(|| el.spawn_blocking(|| 2, note)).unwrap();
    drop(release);
    assert_eq!(run(&mut el), ["1", "2"]);
}
