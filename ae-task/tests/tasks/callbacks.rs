//! What a callback may do: panic, take a nested turn, cancel, spawn and replace the loop.

use std::cell::{Cell, RefCell};
use std::mem;
use std::panic::{self, AssertUnwindSafe};
use std::rc::Rc;

use ae_auto::Turn;
use ae_task::Tasks;

use crate::support::*;

suite! {
    a_panic_in_a_callback_loses_nothing,
    a_nested_turn_delivers_other_results,
    a_callback_cancels_a_result_of_the_same_turn,
    a_callback_spawns_more,
    a_callback_drops_the_loop,
    a_replaced_loop_keeps_its_tasks,
    turns_without_hooks_deliver_too,
}

fn a_panic_in_a_callback_loses_nothing(mut el: Loop) {
    for number in 0..3 {
        el.spawn_blocking(|| (), |_, _, _| panic!("in done")).unwrap();
        el.spawn(async {}, |_, _, _| panic!("in done")).unwrap();
        el.spawn_blocking(move || number, note).unwrap();
        el.spawn(async move { number + 3 }, note).unwrap();
    }
    let (mut log, mut panics) = (Log::new(), 0);
    while panic::catch_unwind(AssertUnwindSafe(|| el.run_until_idle(&mut log).unwrap())).is_err() {
        panics += 1;
    }
    log.sort();
    assert_eq!((log.concat().as_str(), panics), ("012345", 6));
}

fn a_nested_turn_delivers_other_results(mut el: Loop) {
    let (_, release) = occupy(&mut el, 2);
    let outer = |el: &mut Loop, log: &mut Log, _| {
        el.spawn(async { drop(release) }, note).unwrap();
        el.run_until_idle(log).unwrap();
        log.push("outer".into());
    };
    el.spawn_blocking(|| (), outer).unwrap();
    assert_eq!(run(&mut el), ["()", "2", "outer"]);
}

fn a_callback_cancels_a_result_of_the_same_turn(mut el: Loop) {
    el.set_max_threads(1).unwrap();
    let keys = Rc::new(Cell::new(None));
    let shared = keys.clone();
    let cancel = move |el: &mut Loop, log: &mut Log, _| {
        let [own, second, last] = shared.get().unwrap();
        log.extend([own, second, last].map(|id| el.cancel_task(id).is_ok().to_string()));
    };
    let first = el.spawn_blocking(|| (), cancel).unwrap();
    let second = el.spawn_blocking(|| (), never).unwrap();
    let (last, _release) = occupy(&mut el, ());
    keys.set(Some([first, second, last]));
    assert_eq!(run(&mut el), ["false", "true", "true"]);
}

fn a_callback_spawns_more(mut el: Loop) {
    fn next(el: &mut Loop, log: &mut Log, result: Result<u32, ae_task::TaskError>) {
        match result.unwrap() {
            500 => log.push("500".into()),
            count if count % 3 == 0 => _ = el.spawn(async move { count + 1 }, next).unwrap(),
            count => _ = el.spawn_blocking(move || count + 1, next).unwrap(),
        }
    }
    el.spawn_blocking(|| 0, next).unwrap();
    assert_eq!(run(&mut el), ["500"]);
}

fn a_callback_drops_the_loop(mut el: Loop) {
    let (_, _release) = occupy(&mut el, ());
    let replace = |el: &mut Loop, _: &mut Log, _| {
        *el = another(el);
        el.spawn_blocking(|| "new", note).unwrap();
    };
    el.spawn(async {}, replace).unwrap();
    el.spawn(async {}, never).unwrap();
    assert_eq!(run(&mut el), ["\"new\""]);
}

fn a_replaced_loop_keeps_its_tasks(mut el: Loop) {
    let spare = Rc::new(RefCell::new(another(&el)));
    let shared = spare.clone();
    let (_, release) = occupy(&mut el, 2);
    el.spawn(async {}, move |el, _, _| mem::swap(el, &mut shared.borrow_mut())).unwrap();
    el.spawn(async { drop(release) }, note).unwrap();
    assert!(run(&mut el).is_empty());
    assert_eq!(run(&mut spare.borrow_mut()), ["()", "2"]);
}

fn turns_without_hooks_deliver_too(mut el: Loop) {
    el.spawn_blocking(|| (), note).unwrap();
    el.spawn(yield_now(), note).unwrap();
    el.spawn(ae_task::sleep(std::time::Duration::from_millis(1)), note).unwrap();
    let mut log = Log::new();
    while log.len() < 3 {
        el.turn(&mut log, Turn::ALL_EVENTS).unwrap();
    }
    assert_eq!(log, ["()"; 3]);
}
