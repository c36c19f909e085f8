//! Running inside another loop.

use crate::support::*;

fn prepare(el: &mut El) -> Option<Duration> {
    el.prepare_sleep(&mut Log::new()).unwrap()
}

fn resume(el: &mut El) -> Log {
    let mut log = Log::new();
    el.finish_sleep(&mut log).unwrap();
    log
}

pub(super) fn the_two_halves_make_a_turn(kit: &Kit) {
    let mut el = kit.el();
    add_logging_hooks(&mut el);
    let mut log = Log::new();
    assert_eq!((el.prepare_sleep(&mut log).unwrap(), el.next_deadline()), (None, None));
    assert_eq!((log, resume(&mut el)), (vec!["before"], vec!["after"]));

    let id = timer(&mut el, HOUR, "timer");
    assert_eq!(el.next_deadline(), el.timer_deadline(id).ok());
    assert!(prepare(&mut el).is_some_and(|timeout| timeout > HOUR / 2 && timeout <= HOUR));

    let (io, _peer) = ready_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    assert_eq!(prepare(&mut el), Some(ZERO));
    el.reset_timer(id, ZERO).unwrap();
    assert_eq!(resume(&mut el), ["after", "read", "timer"]);

    el.stop();
    assert_eq!([el.take_stop_request(), el.take_stop_request()], [true, false]);
}

pub(super) fn what_a_hook_does_counts_for_the_outer_sleep(kit: &Kit) {
    let mut el = kit.el();
    let (io, _peer) = idle_socket(&mut el);
    el.on_ready(io, Mask::BOTH, log_ready).unwrap();
    el.disable(io, Mask::WRITABLE).unwrap();
    assert_eq!(prepare(&mut el), None);
    el.before_sleep(move |el, _| el.enable(io, Mask::WRITABLE).unwrap());
    assert_eq!(prepare(&mut el), Some(ZERO));
    assert_eq!(resume(&mut el), ["write"]);
}

pub(super) fn the_descriptor_tells_of_readiness(kit: &Kit) {
    let mut el = kit.el();
    if let Err(error) = el.embed_fd()
        && error.kind() == ErrorKind::Unsupported
    {
        skip(&error.to_string());
    }
    let (io, peer) = idle_socket(&mut el);
    el.on_readable(io, log_word("read")).unwrap();
    for _ in 0..3 {
        assert_eq!(prepare(&mut el), None);
        assert!(!is_ready(el.embed_fd().unwrap(), Mask::READABLE), "the outer loop would spin");
        let writer = fork_delayed(|| send(&peer));
        let (start, limit) = (el.now(), scaled(Duration::from_secs(10)));
        ae_core::wait(el.embed_fd().unwrap(), Mask::READABLE, Some(limit)).unwrap();
        // Check the elapsed time and not the result of `wait`: poll(2) checks readiness once more
        // when it times out, so it reports readiness even if the wake-up was lost.
        assert!(el.now() - start < limit, "the descriptor did not wake its watcher");
        writer.join();
        assert_eq!(resume(&mut el), ["read"]);
        assert_eq!(prepare(&mut el), Some(ZERO), "the byte is still unread");
        drain(&el[io]);
        resume(&mut el);
    }
}
