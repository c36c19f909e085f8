//! Handlers that change the loop, enter it again, or panic.

use crate::support::*;

pub(super) fn a_handler_replaces_and_removes_itself(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, move |el, log, _| {
        el.on_readable(io, move |el, log, _| {
            el.remove(io).unwrap();
            log.push("second");
        })
        .unwrap();
        log.push("first");
    })
    .unwrap();
    assert_eq!(run_until_idle(&mut el), ["first", "second"]);
}

pub(super) fn a_hook_replaces_itself_and_adds_a_descriptor(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    let own = Rc::new(std::cell::Cell::new(None));
    let id = Rc::clone(&own);
    own.set(Some(el.before_sleep(move |el, log| {
        el.remove_hook(id.get().unwrap()).unwrap();
        el.before_sleep(|_, log| log.push("second"));
        el.on_readable(io, log_word("read")).unwrap();
        log.push("first");
    })));
    assert_eq!(turn(&mut el, Turn::FULL), ["first", "read"]);
    assert_eq!(turn(&mut el, Turn::FULL), ["second", "read"]);
}

pub(super) fn a_nested_turn_leaves_the_running_handler_alone(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, |el, log, _| {
        assert_sleeps(el);
        log.push("read");
    })
    .unwrap();
    for _ in 0..2 {
        assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
    }
}

pub(super) fn a_nested_turn_leaves_the_running_timer_alone(kit: &Kit) {
    let mut el = kit.el();
    el.add_timer(ZERO, |el, log, event| {
        el.reset_timer(event.id(), ZERO).unwrap();
        assert_sleeps(el);
        log.push("timer");
        Next::Stop
    });
    for _ in 0..2 {
        assert_eq!(turn(&mut el, Turn::FULL), ["timer"]);
    }
}

pub(super) fn a_nested_turn_serves_others_and_keeps_the_batch(kit: &Kit) {
    let mut el = kit.el();
    let sockets = [(); 3].map(|()| ready_socket(&mut el));
    let keys = sockets.each_ref().map(|(io, _)| *io);
    let (inner, _peer) = ready_socket(&mut el);
    for (io, word) in keys.into_iter().zip(["a", "b", "c"]) {
        el.on_readable(io, move |el, log, _| {
            if log.is_empty() {
                keys.iter().for_each(|&io| el.disable(io, Mask::READABLE).unwrap());
                el.on_readable(inner, log_word("inner")).unwrap();
                assert_eq!(turn(el, Turn::FULL), ["before", "after", "inner"]);
                keys.iter().for_each(|&io| el.enable(io, Mask::READABLE).unwrap());
            }
            log.push(word);
        })
        .unwrap();
    }
    add_logging_hooks(&mut el);
    assert_eq!(sorted(turn(&mut el, Turn::ALL_EVENTS)), ["a", "b", "c"]);
    assert_eq!(turn(&mut el, Turn::ALL_EVENTS).len(), 4);
}

pub(super) fn a_hook_is_entered_again(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    el.before_sleep(|el, log| {
        log.push("hook");
        if log.len() == 1 {
            el.turn(log, NO_WAIT).unwrap();
        }
    });
    assert_eq!(turn(&mut el, Turn::FULL), ["hook", "hook", "read", "read"]);
}

pub(super) fn a_panic_in_a_file_handler_loses_nothing(kit: &Kit) {
    let mut el = kit.el();
    let sockets = [ready_socket(&mut el), ready_socket(&mut el)];
    let mut first = true;
    el.on_readable(sockets[0].0, move |el, log, _| {
        if std::mem::take(&mut first) {
            turn(el, Turn::FILE_EVENTS | Turn::DONT_WAIT);
            planned_panic();
        }
        log.push("a");
    })
    .unwrap();
    el.on_readable(sockets[1].0, log_word("b")).unwrap();
    timer(&mut el, ZERO, "timer");
    assert_turn_panics(&mut el, Turn::FULL);
    assert_eq!(sorted(turn(&mut el, NO_WAIT)), ["a", "b", "timer"]);
}

pub(super) fn a_panic_in_a_timer_or_hook_loses_nothing(kit: &Kit) {
    let mut el = kit.el();
    let mut first = true;
    el.add_timer(ZERO, move |_, log, _| {
        if std::mem::take(&mut first) {
            planned_panic();
        }
        log.push("a");
        Next::Stop
    });
    timer(&mut el, ZERO, "b");
    assert_turn_panics(&mut el, Turn::FULL);
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    let hook = el.after_sleep(|_, _| planned_panic());
    assert_turn_panics(&mut el, Turn::FULL);
    el.remove_hook(hook).unwrap();
    assert_eq!(sorted(turn(&mut el, NO_WAIT)), ["a", "b", "read"]);
}
