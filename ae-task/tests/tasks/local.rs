//! Futures that reach their loop through a `LocalHandle`.

use std::cell::Cell;
use std::future::pending;
use std::mem;
use std::rc::Rc;
use std::time::Duration;

use ae_task::{Tasks, sleep};

use crate::support::*;

suite! {
    only_a_polled_future_gets_the_loop, a_spawn_needs_no_loop_at_hand,
    a_chain_of_spawns_starves_nothing, a_future_takes_a_nested_turn, a_future_cancels_itself,
    a_future_replaces_the_loop,
}

fn only_a_polled_future_gets_the_loop(mut el: Loop) {
    let (mut other, handle) = (another(&el), el.local_handle().unwrap());
    let try_it = move || handle.with(|_, _| ()).is_ok();
    assert!(!try_it());
    let [in_future, in_done, elsewhere] = [(); 3].map(|()| try_it.clone());
    let handle = el.local_handle().unwrap();
    let future =
        async move { [in_future(), handle.with(|_, _| in_future()).unwrap(), in_future()] };
    el.spawn(future, move |el, log, result| note(el, log, result.map(|r| (r, in_done())))).unwrap();
    assert_eq!(run(&mut el), ["([true, false, true], false)"]);
    other.spawn(async move { elsewhere() }, note).unwrap();
    assert_eq!(run(&mut other), ["false"]);
}

fn a_spawn_needs_no_loop_at_hand(mut el: Loop) {
    let handle = el.local_handle().unwrap();
    assert!(run(&mut el).is_empty());
    let inner = handle.clone();
    let future = async move {
        let waited = ae_task::spawn_thread(|| std::thread::sleep(Duration::from_millis(5)));
        waited.unwrap().await.unwrap();
        inner.with(|_, log| log.push("ran".into())).unwrap();
    };
    handle.spawn(future).unwrap();
    assert_eq!(run(&mut el), ["ran"]);
    drop(el);
    handle.spawn(async {}).unwrap_err();
}

fn a_chain_of_spawns_starves_nothing(mut el: Loop) {
    fn link(handle: ae_task::LocalHandle<Log, ae_auto::Auto>) {
        let future = {
            let handle = handle.clone();
            async move {
                handle.with(|_, log| log.push("link".into())).unwrap();
                link(handle);
            }
        };
        handle.spawn(future).unwrap();
    }
    link(el.local_handle().unwrap());
    assert_eq!([step(&mut el), step(&mut el)], [["link"], ["link"]]);
}

fn a_future_takes_a_nested_turn(mut el: Loop) {
    let handle = el.local_handle().unwrap();
    let outer = async move {
        let mut is_first = true;
        std::future::poll_fn(|context| {
            if !mem::take(&mut is_first) {
                return std::task::Poll::Ready("outer");
            }
            context.waker().wake_by_ref();
            let nest = |el: &mut Loop, log: &mut Log| {
                el.spawn(sleep(Duration::from_millis(20)), note).unwrap();
                while log.is_empty() {
                    el.turn(log, ae_auto::Turn::FULL).unwrap();
                }
            };
            handle.with(nest).unwrap();
            std::task::Poll::Pending
        })
        .await
    };
    el.spawn(outer, note).unwrap();
    assert_eq!(run(&mut el), ["()", "\"outer\""]);
    assert!(el.stats().turns() < 12, "the nested turns spun");
}

fn a_future_cancels_itself(mut el: Loop) {
    let (handle, id) = (el.local_handle().unwrap(), Rc::new(Cell::new(None)));
    let own = Rc::clone(&id);
    let future = async move {
        handle.with(|el, _| el.cancel_task(own.get().unwrap())).unwrap().unwrap();
        pending::<()>().await;
    };
    id.set(el.spawn(future, never).ok());
    assert!(run(&mut el).is_empty() && Rc::strong_count(&id) == 1);
}

fn a_future_replaces_the_loop(mut el: Loop) {
    let handle = el.local_handle().unwrap();
    let replace = |el: &mut Loop, _: &mut Log| {
        *el = another(el);
        el.spawn(async { "new" }, note).unwrap();
    };
    let future = async move {
        handle.with(replace).unwrap();
        sleep(Duration::ZERO).await;
    };
    el.spawn(future, never).unwrap();
    el.spawn(async {}, never).unwrap();
    assert_eq!(run(&mut el), ["\"new\""]);
}
