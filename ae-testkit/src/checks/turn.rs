//! A turn: its order, its flags, its sleep, and the loops around it.

use crate::support::*;

pub(super) fn phases_run_in_order(kit: &Kit) {
    let mut el = kit.el();
    timer(&mut el, ZERO, "timer");
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    add_logging_hooks(&mut el);
    assert_eq!(turn(&mut el, Turn::FULL), ["before", "after", "read", "timer"]);
}

pub(super) fn before_sleep_counts_for_this_sleep(kit: &Kit) {
    let mut el = kit.el();
    let hook = el.before_sleep(|el, _| _ = timer(el, MS, "timer"));
    assert_eq!(turn(&mut el, Turn::FULL), ["timer"]);
    el.remove_hook(hook).unwrap();
    el.before_sleep(|el, _| el.set_dont_wait(true));
    assert_eq!(turn(&mut el, Turn::FULL), NOTHING);
}

pub(super) fn the_poll_lies_between_the_hooks(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    el.before_sleep(move |_, _| send(&peer));
    el.after_sleep(move |_, _| assert_eq!(spy.polls.get(), 1));
    assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
}

pub(super) fn several_hooks_keep_their_order(kit: &Kit) {
    let mut el = kit.el();
    el.set_dont_wait(true);
    el.after_sleep(|_, log| log.push("d"));
    el.last_before_sleep(|_, log| log.push("c"));
    let a = el.before_sleep(|_, log| log.push("a"));
    el.before_sleep(|_, log| log.push("b"));
    let e = el.after_sleep(|_, log| log.push("e"));
    assert_eq!(turn(&mut el, Turn::FULL), ["a", "b", "c", "d", "e"]);
    el.remove_hook(a).unwrap();
    assert_refused(el.remove_hook(a), ErrorKind::StaleKey);
    el.before_sleep(move |el, _| el.remove_hook(e).unwrap());
    assert_eq!(turn(&mut el, Turn::FULL), ["b", "c", "d"]);
}

pub(super) fn flags_choose_what_runs(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    add_logging_hooks(&mut el);
    el.add_timer(ZERO, |_, log, _| {
        log.push("timer");
        Next::After(ZERO)
    });
    let phases = [
        (Turn::BEFORE_SLEEP, "before"),
        (Turn::AFTER_SLEEP, "after"),
        (Turn::FILE_EVENTS, "read"),
        (Turn::TIME_EVENTS, "timer"),
    ];
    for flags in (0..=NO_WAIT.bits()).map(Turn::from_bits_truncate) {
        let runs = |phase| flags.contains(phase) && flags.intersects(Turn::ALL_EVENTS);
        let expected: Log = phases.iter().filter(|p| runs(p.0)).map(|p| p.1).collect();
        assert_eq!(turn(&mut el, flags), expected, "{flags:?}");
    }
}

pub(super) fn undispatched_readiness_comes_again(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    timer(&mut el, SHORT_SLEEP, "timer");
    assert_eq!(turn(&mut el, Turn::TIME_EVENTS), ["timer"]);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
}

pub(super) fn nothing_watched_skips_poll_and_hooks(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    add_logging_hooks(&mut el);
    timer(&mut el, ZERO, "timer");
    assert_eq!(turn(&mut el, Turn::FULL - Turn::TIME_EVENTS), NOTHING);
    assert_eq!(turn(&mut el, NO_WAIT), ["timer"]);
    assert_eq!(spy.polls.get(), 0);
}

pub(super) fn a_last_hook_runs_for_an_unwatched_descriptor(kit: &Kit) {
    let mut el = kit.el();
    add_logging_hooks(&mut el);
    let (io, _peer) = idle_socket(&mut el);
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    el.last_before_sleep(|_, log| log.push("last"));
    assert_eq!(turn(&mut el, NO_WAIT), ["before", "last", "after"]);
    // This turn must still skip the poll and the hooks, because its poll would sleep for ever.
    assert_eq!(turn(&mut el, Turn::FULL - Turn::TIME_EVENTS), NOTHING);
    el.remove(io).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
}

pub(super) fn dont_wait_stands_until_switched_off(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    el.set_dont_wait(true);
    for _ in 0..3 {
        assert_eq!(turn(&mut el, Turn::FULL), NOTHING);
    }
    el.set_dont_wait(false);
    assert_sleeps(&mut el);
}

pub(super) fn counts_descriptors_and_timers(kit: &Kit) {
    let mut el = kit.el();
    let sockets = [ready_socket(&mut el), ready_socket(&mut el), idle_socket(&mut el)];
    for (io, _) in &sockets {
        el.on_readable(*io, log_word("read")).unwrap();
    }
    el.on_writable(sockets[0].0, log_word("write")).unwrap();
    for delay in [ZERO, ZERO, ZERO, HOUR] {
        timer(&mut el, delay, "timer");
    }
    assert_eq!(el.turn(&mut Log::new(), Turn::FULL).unwrap(), 5);
}

pub(super) fn sleeps_until_the_nearest_timer(kit: &Kit) {
    let mut el = kit.el();
    timer(&mut el, HOUR, "far");
    assert_sleeps(&mut el);
    let (io, _peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_sleeps(&mut el);
}

pub(super) fn sleeps_without_limit_and_without_cpu(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    let _sender = fork_delayed(|| {
        sleep(scaled(10 * SHORT_SLEEP));
        send(&peer);
    });
    let start = cpu_time();
    assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
    let used = cpu_time() - start;
    assert_eq!(spy.timeout.get(), None);
    assert!(used < scaled(2 * SHORT_SLEEP), "an idle loop used {used:?} of CPU");
}

pub(super) fn dont_wait_sees_all_readiness(kit: &Kit) {
    const COUNT: usize = 450;
    allow_descriptors(1024);
    let mut el = kit.el();
    let sockets: Vec<_> = (0..COUNT).map(|_| idle_socket(&mut el)).collect();
    for (io, _) in &sockets {
        el.on_readable(*io, |el, log, event| {
            drain(&el[event.io()]);
            log.push("read");
        })
        .unwrap();
    }
    for round in 0..3 {
        sockets.iter().for_each(|(_, peer)| send(peer));
        assert_eq!(turn(&mut el, NO_WAIT).len(), COUNT, "round {round}");
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    }
}

pub(super) fn wait_needs_no_loop(_: &Kit) {
    #[cfg(target_os = "linux")]
    {
        use std::os::unix::fs::OpenOptionsExt;
        let path = std::fs::File::options().read(true).custom_flags(libc::O_PATH).open("/");
        assert_refused(ae_core::wait(path.unwrap(), Mask::BOTH, None), ErrorKind::Unsupported);
    }
    for (socket, peer) in pairs() {
        assert_eq!(ae_core::wait(&socket, Mask::BOTH, None).unwrap(), Mask::WRITABLE);
        assert_refused(ae_core::wait(&socket, Mask::NONE, None), ErrorKind::InvalidInput);
        let (_signals, start) = (repeated_signals(), Time::now());
        assert_eq!(
            ae_core::wait(&socket, Mask::READABLE, Some(2 * SHORT_SLEEP)).unwrap(),
            Mask::NONE
        );
        assert!(Time::now() - start >= 2 * SHORT_SLEEP);
        let _sender = fork_delayed(|| send(&peer));
        assert_eq!(ae_core::wait(&socket, Mask::READABLE, None).unwrap(), Mask::READABLE);
    }
}

pub(super) fn a_signal_ends_the_sleep(kit: &Kit) {
    let mut el = kit.el();
    let _signals = repeated_signals();
    assert_eq!(turn(&mut el, Turn::FULL), NOTHING);
    timer(&mut el, HOUR, "far");
    el.after_sleep(|el, _| _ = timer(el, ZERO, "due"));
    assert_eq!(turn(&mut el, Turn::FULL), ["due"]);
}

pub(super) fn a_signal_ends_a_sleep_that_changed_interest(kit: &Kit) {
    let mut el = kit.el();
    let (io, peer) = idle_socket(&mut el);
    fill(&el[io]);
    el.on_ready(io, Mask::BOTH, log_ready).unwrap();
    // Send only one signal per attempt, as a second would mask a backend that swallows the first.
    // On a loaded machine the signal may arrive before the sleep, so make a few attempts, each with
    // a longer delay.
    let woken = (1..=5).any(|attempt| {
        let mask = if attempt % 2 == 1 { Mask::WRITABLE } else { Mask::BOTH };
        el.set_interest(io, mask).unwrap();
        let limit = timer(&mut el, 50 * SHORT_SLEEP, "limit");
        let _signal = one_signal(attempt * attempt * SHORT_SLEEP);
        turn(&mut el, Turn::FULL).is_empty() && el.cancel_timer(limit).is_ok()
    });
    assert!(woken, "the sleep outlasted the signal");
    el.set_interest(io, Mask::READABLE).unwrap();
    send(&peer);
    assert_eq!(turn(&mut el, NO_WAIT), ["read"]);
}

pub(super) fn a_failed_poll_is_returned(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    timer(&mut el, ZERO, "timer");
    spy.fail_next.set(Some(libc::EIO));
    assert_eq!(el.run(&mut Log::new()).unwrap_err().raw_os_error(), Some(libc::EIO));
    spy.fail_next.set(Some(libc::EINTR));
    assert_eq!(turn(&mut el, Turn::FULL), ["timer"]);
    assert_eq!(turn(&mut el, Turn::FULL), ["read"]);
}

pub(super) fn run_clears_stop_and_finishes_its_turn(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, |el, log, _| {
        log.push("read");
        if log.len() == 2 {
            el.stop();
            timer(el, ZERO, "timer");
        }
    })
    .unwrap();
    el.stop();
    let mut log = Log::new();
    el.run(&mut log).unwrap();
    assert_eq!(log, ["read", "read", "timer"]);
}

pub(super) fn run_until_idle_returns_when_nothing_is_left(kit: &Kit) {
    let mut el = kit.el();
    assert_eq!(run_until_idle(&mut el), NOTHING);
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, |el, log, event| {
        el.remove(event.io()).unwrap();
        log.push("read");
        timer(el, MS, "timer");
    })
    .unwrap();
    let _sender = fork_delayed(|| send(&peer));
    assert_eq!(run_until_idle(&mut el), ["read", "timer"]);
}
