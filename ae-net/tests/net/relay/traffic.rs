//! A relay at work: its bytes, its counts, back-pressure and group commit.

use std::cell::Cell;

use ae_testkit::CountingAllocator;

use super::*;
use crate::timeouts::in_time;
use crate::ways::*;

suite! {
    bytes_of_every_size_cross_and_are_counted, writes_take_their_place_in_the_stream,
    pause_holds_one_direction, a_stalled_reader_holds_the_sender_back,
    nothing_leaves_before_the_hook, relayed_bytes_put_the_timeouts_off,
    relays_do_not_mix_their_bytes,
}

fn bytes_of_every_size_cross_and_are_counted(rig: Rig) {
    rig.each_path(|rig, kind| {
        for other in KINDS {
            let relay = Relay::apart(rig, [kind, other], leg(), leg());
            rig.el.relay(relay.a, relay.b).unwrap();
            let mut total = 0;
            for len in [1, 64, 24_000, PLENTY, 3, 1025] {
                relay.assert_carries(rig, len);
                total += len;
                assert_eq!(rig.el.relayed(relay.a).unwrap(), total as u64);
            }
            assert_eq!(rig.carry(&relay.left, b"extra", &relay.right, 5), b"extra");
            assert_eq!(relay.finish(rig), [total + 5, total]);
            assert!(rig.el.relayed(relay.a).is_err());
        }
        assert_eq!(rig.seen.log, ["open"; 4]);
    });
}

/// The reader has stalled, so the relay holds bytes from before the writes, and more come after.
fn writes_take_their_place_in_the_stream(rig: Rig) {
    rig.each_path(|rig, kind| {
        let relay = rig.relay(kind);
        let (data, own) = (pattern(LARGE), [b'#'; 30_000]);
        let sent = rig.clog(&relay.left, &data);
        let place = rig.el.relayed(relay.a).unwrap() as usize;
        for way in WAYS {
            way.put(&mut rig.el, relay.b, &own[..10_000]).unwrap();
        }
        let total = sent + SOME;
        let heard = rig.carry(&relay.left, &data[sent..total], &relay.right, total + own.len());
        assert!(heard == [&data[..place], &own, &data[place..total]].concat());
        assert_eq!(relay.finish(rig), [total, 0]);
    });
}

fn pause_holds_one_direction(rig: Rig) {
    rig.each_path(|rig, kind| {
        let relay = rig.relay(kind);
        relay.assert_carries(rig, 50_000);
        rig.el.pause(relay.a).unwrap();
        say(&relay.left, &pattern(1000));
        relay.left.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rig.carry(&relay.right, b"back", &relay.left, 4), b"back");
        rig.assert_rests();
        let mut heard = Vec::new();
        assert_eq!((take(&relay.right, &mut heard), heard.len()), (None, 0));
        rig.el.resume(relay.a).unwrap();
        rig.assert_whole(&relay.right, 1000);
        assert_eq!(relay.finish(rig), [51_000, 50_004]);
    });
}

fn a_stalled_reader_holds_the_sender_back(rig: Rig) {
    let data = pattern(2 * LARGE);
    rig.each_path(|rig, kind| {
        let relay = rig.relay(kind);
        let before = CountingAllocator::bytes_in_use();
        let sent = rig.clog(&relay.left, &data);
        rig.assert_rests();
        assert!(CountingAllocator::bytes_in_use() < before + (2 << 20));
        assert!(rig.el.relayed(relay.a).unwrap() < 2 << 20);
        // The other direction goes on, and can stall too without a deadlock.
        assert!(rig.carry(&relay.right, &data[..SOME], &relay.left, SOME) == data[..SOME]);
        let back = rig.clog(&relay.right, &data);
        assert!(rig.hear(&relay.right, sent) == data[..sent]);
        assert!(rig.hear(&relay.left, back) == data[..back]);
        assert_eq!(relay.finish(rig), [sent, SOME + back]);
    });
}

/// The peer sends before each turn and again just after its poll, so a relay that passed bytes on
/// when it found them readable would send some that the hook has not covered.
fn nothing_leaves_before_the_hook(rig: Rig) {
    rig.each_path(|rig, kind| {
        let Relay { left, right, .. } = rig.relay(kind);
        let (sent, heard) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
        let (total, tally, synced) = (sent.clone(), heard.clone(), Cell::new(0));
        rig.el.before_sleep(move |_, _| {
            let mut bytes = Vec::new();
            drain(&right, &mut bytes).unwrap();
            tally.set(tally.get() + bytes.len());
            assert!(tally.get() <= synced.get(), "output left before it was synced");
            synced.set(total.get());
        });
        let total = sent.clone();
        let talk = Rc::new(move |len| total.set(total.get() + stuff(&left, &vec![0; len])));
        let interject = Rc::clone(&talk);
        rig.el.after_sleep(move |_, _| interject(1));
        for len in [100, 100, 20_000, 20_000, 20_000, 100] {
            talk(len);
            let target = sent.get();
            while heard.get() < target {
                rig.step();
            }
        }
    });
}

/// Only `a` reads and only `b` sends, for longer than their timeouts.
fn relayed_bytes_put_the_timeouts_off(rig: Rig) {
    rig.each_kind(|rig, kind| {
        in_time(rig, |rig, timeout| {
            let rig = &mut rig.fresh();
            let mut last = rig.el.now();
            let (a, b) = (leg().read_timeout(timeout), leg().idle_timeout(timeout));
            let relay = Relay::apart(rig, [kind; 2], a, b);
            let mut open = rig.el.relay(relay.a, relay.b).is_ok();
            for _ in 0..6 {
                let now = rig.el.now();
                open = open && relay.left.send(&[0; 5000]).is_ok();
                rig.run_for(timeout / 4);
                open &= take(&relay.right, &mut Vec::new()).is_none();
                if rig.el.now() - last >= timeout {
                    return false;
                }
                assert!(open && rig.seen.closed.is_empty(), "{:?}", rig.seen.closed);
                last = now;
            }
            true
        });
    });
}

/// The first relay is cut while it holds bytes, which must not turn up in those that follow.
fn relays_do_not_mix_their_bytes(rig: Rig) {
    let data = pattern(LARGE);
    rig.each_path(|rig, kind| {
        let relays = [(); 4].map(|()| rig.relay(kind));
        rig.clog(&relays[0].left, &data[5..]);
        rig.el.abort(relays[0].b).unwrap();
        let sent = [1, 2, 3].map(|i| (i, rig.clog(&relays[i].left, &data[i..])));
        for (i, sent) in sent {
            assert!(rig.hear(&relays[i].right, sent) == data[i..][..sent]);
            assert_eq!(relays[i].finish(rig), [sent, 0]);
        }
    });
}
