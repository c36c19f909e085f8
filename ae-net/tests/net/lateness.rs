//! A peer that never reads is dropped after one timeout, and at most an eighth of it later.

use std::mem::{MaybeUninit, discriminant};
use std::time::Duration;

use ae_net::{Conn, Net, Reason};

use crate::link::*;
use crate::rig::*;

suite!(the_idle_timeout_is_on_time, the_close_timeout_is_on_time);

fn the_idle_timeout_is_on_time(rig: Rig) {
    assert_on_time(&rig, Service::idle_timeout, |_, _| {}, &Reason::IdleTimeout);
}

fn the_close_timeout_is_on_time(rig: Rig) {
    let close = |el: &mut Loop, conn| el.close(conn).unwrap();
    assert_on_time(&rig, Service::close_timeout, close, &Reason::CloseTimeout);
}

/// The time counts from the last byte that the peer's system took. Half a timeout is allowed beyond
/// it, which leaves three eighths for noise.
fn assert_on_time(
    rig: &Rig,
    limit: fn(Service, Duration) -> Service,
    after_writing: fn(&mut Loop, Conn),
    why: &Reason,
) {
    let timeout = scaled(ms(600));
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.wide(kind, limit(recorder(), timeout));
        let (data, mut room) = (pattern(LARGE), vec![MaybeUninit::uninit(); LARGE]);
        let start = rig.el.now();
        rig.el.write(conn, data).unwrap();
        after_writing(&mut rig.el, conn);
        let (mut taken, mut moved) = (0, start);
        while !rig.within(ms(10), |seen| !seen.closed.is_empty()) {
            let waiting = peer.peek(&mut room).unwrap_or(0);
            if waiting > taken {
                (taken, moved) = (waiting, rig.el.now());
            }
            assert!(rig.el.now() - moved < timeout * 3, "the peer is not dropped");
        }
        let (now, reason) = (rig.el.now(), rig.reason());
        assert_eq!(discriminant(&reason), discriminant(why), "{reason}");
        assert!(now - start >= timeout, "dropped after only {:?}", now - start);
        assert!(now - moved < timeout * 3 / 2, "{timeout:?} took {:?}", now - moved);
        assert_eq!(take_all(&peer).1, kind.cut());
    });
}
