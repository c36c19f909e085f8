//! When output is dropped, a TCP peer sees a reset. The matrix has the plain cases.

use ae_net::{Net, Reason};
use test_support::in_child;

use crate::link::*;
use crate::rig::*;
use crate::timeouts::in_time;

suite! {
    output_that_was_never_flushed_counts, a_half_close_that_was_asked_for_hides_no_cut,
    a_download_that_stalls_in_a_shutdown_is_cut, a_child_that_drops_the_loop_resets_nothing,
    a_panic_that_drops_the_loop_resets, unread_input_does_not_make_an_idle_timeout_cut,
}

fn output_that_was_never_flushed_counts(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        rig.el.write(conn, b"head").unwrap();
        assert_eq!(rig.hear(&peer, 4), b"head");
        rig.el.write(conn, b"tail").unwrap();
        rig.el.close(conn).unwrap();
        *rig = rig.fresh();
        assert_eq!(take_all(&peer), (Vec::new(), kind.cut()));
    });
}

fn a_half_close_that_was_asked_for_hides_no_cut(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder().idle_timeout(ms(20)));
        let written = rig.el.write(conn, pattern(SOME)).and_then(|_| rig.el.close_write(conn));
        assert!(matches!(rig.reason(), Reason::IdleTimeout));
        let (heard, end) = take_all(&peer);
        assert!(heard.len() < SOME);
        assert_eq!(end, if written.is_ok() { kind.cut() } else { End::Normal });
    });
}

fn a_download_that_stalls_in_a_shutdown_is_cut(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (_, peer) = rig.link(kind, download(|el, conn| el.close(conn).unwrap()));
        say(&peer, b"?");
        rig.until(|seen| seen.fed > 0);
        rig.el.shutdown(ms(20), |_, _| {});
        assert!(matches!(rig.reason(), Reason::CloseTimeout));
        let (heard, end) = take_all(&peer);
        assert_eq!((heard.len() < PLENTY, end), (true, kind.cut()));
    });
}

/// A socket's options are shared with the child, so asking for a reset there would stay in force.
fn a_child_that_drops_the_loop_resets_nothing(rig: Rig) {
    for kind in KINDS {
        let mut rig = rig.fresh();
        let (conn, peer) = rig.link(kind, recorder());
        widen(&rig.el, conn);
        rig.el.write(conn, pattern(SOME)).unwrap();
        let mut shared = Some(rig);
        in_child(|| drop(shared.take()));
        let mut rig = shared.unwrap();
        rig.settle();
        assert_eq!(rig.el.queued(conn).unwrap(), 0);
        drop(rig);
        let (heard, end) = take_all(&peer);
        assert_eq!((heard.len(), end), (SOME, End::Normal));
    }
}

fn a_panic_that_drops_the_loop_resets(mut rig: Rig) {
    let service = recorder().on_data(|el, _, conn, _| {
        el.write(conn, b"half a reply").unwrap();
        panic!("on purpose")
    });
    let (_, peer) = rig.link(Kind::Tcp, service);
    say(&peer, b"?");
    let serve = std::panic::AssertUnwindSafe(move || {
        let mut owned = rig;
        owned.reason()
    });
    std::panic::catch_unwind(serve).unwrap_err();
    assert_eq!(take_all(&peer), (Vec::new(), End::Reset));
}

/// Closing a socket with input unread makes the kernel reset it, and drop the output that it holds.
fn unread_input_does_not_make_an_idle_timeout_cut(rig: Rig) {
    rig.each_kind(|rig, kind| {
        in_time(rig, |rig, timeout| {
            let (conn, peer) = rig.link(kind, recorder().idle_timeout(timeout / 4));
            widen(&rig.el, conn);
            let ready = rig.el.pause(conn).and_then(|()| rig.el.write(conn, pattern(SOME))).is_ok();
            if ready {
                say(&peer, b"unread");
            }
            assert!(matches!(rig.reason(), Reason::IdleTimeout));
            let (heard, end) = take_all(&peer);
            assert_eq!((heard.len(), end), (if ready { SOME } else { 0 }, End::Normal));
            ready
        });
    });
}
