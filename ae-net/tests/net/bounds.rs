//! Memory per connection is bounded by its limits, whatever the callbacks do.

use std::cell::Cell;
use std::rc::Rc;

use ae_net::{Conn, Net};

use crate::link::*;
use crate::rig::*;

suite! {
    pausing_for_each_request, filling_the_output_for_each_request,
    pausing_without_consuming, pausing_and_resuming_at_once, turning_inside_on_data,
}

const MAX_INPUT: usize = 16 << 10;
/// The limit, and what two turns may read.
const BOUND: usize = MAX_INPUT + (512 << 10);

/// The peer sends flat out and reads everything, while `serve` is called for 16 bytes at a time.
/// Between turns, the connection is resumed.
fn assert_bounded(rig: &Rig, serve: fn(&mut Loop, &mut Seen, Conn) -> usize) {
    rig.each_kind(|rig, kind| {
        let (most, calls) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        let counts = (most.clone(), calls.clone());
        let service = recorder().max_input(MAX_INPUT).marks(100, 1000);
        let service = service.on_data(move |el, seen, conn, data| {
            counts.0.set(counts.0.get().max(data.len()));
            counts.1.set(counts.1.get() + 1);
            if data.len() < 16 { 0 } else { serve(el, seen, conn) }
        });
        let (conn, peer) = rig.link(kind, service);
        let flood = vec![0; 256 << 10];
        while calls.get() < 200 && rig.el.resume(conn).is_ok() {
            _ = peer.send(&flood);
            take(&peer, &mut Vec::new());
            rig.step();
            assert!(most.get() <= BOUND, "{} bytes were kept", most.get());
        }
        let limited = matches!(rig.seen.closed[..], [] | [ae_net::Reason::InputLimit]);
        assert!(limited && most.get() > 0, "{:?}", rig.seen.closed);
    });
}

fn pausing_for_each_request(rig: Rig) {
    assert_bounded(&rig, |el, _, conn| {
        el.pause(conn).unwrap();
        16
    });
}

fn filling_the_output_for_each_request(rig: Rig) {
    assert_bounded(&rig, |el, _, conn| {
        assert!(el.write(conn, [0; 1000]).unwrap().is_full());
        16
    });
}

fn pausing_without_consuming(rig: Rig) {
    assert_bounded(&rig, |el, _, conn| {
        el.pause(conn).unwrap();
        0
    });
}

fn pausing_and_resuming_at_once(rig: Rig) {
    assert_bounded(&rig, |el, _, conn| {
        el.pause(conn).and_then(|()| el.resume(conn)).unwrap();
        0
    });
}

fn turning_inside_on_data(rig: Rig) {
    assert_bounded(&rig, |el, seen, conn| {
        turn_for_a_while(el, seen, ms(0));
        el.pause(conn).unwrap();
        16
    });
}
