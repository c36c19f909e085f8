//! A relay that is ended by its peers, by a call, by a shutdown or by dropping the loop.

use super::*;

suite! {
    a_half_close_follows_the_bytes_and_leaves_the_other_direction, both_end_before_either_reads,
    abort_resets_both_at_once, close_closes_both, a_close_that_is_not_read_times_out,
    a_relay_can_finish_during_the_grace_period, a_relay_is_reset_after_the_grace_period,
    dropping_the_loop_resets_a_peer_that_is_owed_bytes,
}

fn a_half_close_follows_the_bytes_and_leaves_the_other_direction(rig: Rig) {
    let data = pattern(LARGE);
    rig.each_path(|rig, kind| {
        for swapped in [false, true] {
            let mut relay = rig.relay(kind);
            if swapped {
                relay = Relay { a: relay.b, b: relay.a, left: relay.right, right: relay.left };
            }
            let sent = rig.clog(&relay.left, &data);
            relay.left.shutdown(Shutdown::Write).unwrap();
            rig.assert_whole(&relay.right, sent);
            if swapped {
                rig.assert_rests();
            }
            assert!(rig.carry(&relay.right, &data[..SOME], &relay.left, SOME) == data[..SOME]);
            assert!(rig.seen.closed.is_empty());
            assert_eq!(relay.finish(rig), [sent, SOME]);
        }
        assert_eq!(rig.seen.log, ["open"; 4]);
        assert_eq!((rig.el.connection_count(), rig.el.io_count()), (0, 0));
    });
}

fn both_end_before_either_reads(rig: Rig) {
    let data = pattern(LARGE);
    rig.each_path(|rig, kind| {
        let relay = rig.relay(kind);
        let sent = [&relay.left, &relay.right].map(|peer| {
            let sent = rig.clog(peer, &data);
            peer.shutdown(Shutdown::Write).unwrap();
            sent
        });
        rig.settle();
        rig.assert_whole(&relay.right, sent[0]);
        rig.assert_whole(&relay.left, sent[1]);
        assert_eq!(relay.finish(rig), sent);
    });
}

/// Nobody reads until both have closed, so neither can have waited to deliver.
fn abort_resets_both_at_once(rig: Rig) {
    let data = pattern(LARGE);
    rig.each_path(|rig, kind| {
        for (clogged, source) in [(false, true), (true, true), (true, false)] {
            let service = leg().close_timeout(HOUR);
            let relay = Relay::apart(rig, [kind; 2], service.clone(), service);
            rig.el.relay(relay.a, relay.b).unwrap();
            if clogged {
                rig.clog(&relay.left, &data);
            }
            let (one, other) = if source { (relay.a, relay.b) } else { (relay.b, relay.a) };
            rig.el.abort(one).unwrap();
            assert!(matches!(rig.fate(one).0, Reason::Aborted));
            assert!(!rig.fate(other).0.is_clean());
            let (heard, end) = rig.hear_end(&relay.right);
            assert!(data.starts_with(&heard) && end == kind.cut());
            assert!(rig.hear_end(&relay.left).1 == End::Reset || kind == Kind::Unix);
        }
    });
}

fn close_closes_both(rig: Rig) {
    let data = pattern(LARGE);
    rig.each_path(|rig, kind| {
        for source in [true, false] {
            let relay = rig.relay(kind);
            rig.clog(&relay.left, &data);
            let passed = rig.el.relayed(relay.a).unwrap() as usize;
            rig.el.write(relay.a, pattern(100)).unwrap();
            rig.el.close(if source { relay.a } else { relay.b }).unwrap();
            rig.assert_whole(&relay.left, 100);
            rig.assert_whole(&relay.right, passed);
            assert_eq!(relay.finish(rig), [passed, 0]);
        }
    });
}

fn a_close_that_is_not_read_times_out(rig: Rig) {
    rig.each_path(|rig, kind| {
        let relay = Relay::apart(rig, [kind; 2], leg().linger(ms(1)), leg().close_timeout(ms(10)));
        rig.el.relay(relay.a, relay.b).unwrap();
        rig.clog(&relay.left, &pattern(LARGE));
        // A stream that the kernel has in full would be left to it, and not reset.
        rig.el.write(relay.b, pattern(PLENTY)).unwrap();
        rig.el.close(relay.a).unwrap();
        assert!(matches!(rig.fate(relay.b).0, Reason::CloseTimeout));
        assert_eq!(rig.hear_end(&relay.right).1, kind.cut());
        rig.until(|seen| seen.closed.len() == 1);
    });
}

fn a_relay_can_finish_during_the_grace_period(rig: Rig) {
    rig.each_path(|rig, kind| {
        let relay = rig.relay(kind);
        rig.el.shutdown(HOUR, |_, seen| seen.log.push("done"));
        rig.settle();
        relay.assert_carries(rig, SOME);
        assert_eq!(rig.seen.count("done"), 0);
        assert_eq!(relay.finish(rig), [SOME; 2]);
        rig.until(|seen| seen.count("done") == 1);
    });
}

/// Even an idle relay is reset, since neither peer has finished its stream.
fn a_relay_is_reset_after_the_grace_period(rig: Rig) {
    rig.each_path(|rig, kind| {
        let [idle, busy] = [(); 2].map(|()| rig.relay(kind));
        rig.clog(&busy.left, &pattern(LARGE));
        let start = rig.el.now();
        rig.el.shutdown(ms(10), |_, seen| seen.log.push("done"));
        rig.until(|seen| seen.count("done") == 1);
        assert!(rig.el.now() - start >= ms(10));
        assert_eq!(rig.seen.closed.len(), 4);
        assert!(!rig.seen.closed.iter().any(Reason::is_clean), "{:?}", rig.seen.closed);
        for peer in [&idle.left, &idle.right, &busy.right] {
            assert_eq!(rig.hear_end(peer).1, kind.cut());
        }
    });
}

fn dropping_the_loop_resets_a_peer_that_is_owed_bytes(rig: Rig) {
    rig.each_path(|rig, kind| {
        let relay = rig.relay(kind);
        let sent = rig.clog(&relay.left, &pattern(LARGE));
        *rig = rig.fresh();
        let (heard, end) = take_all(&relay.right);
        assert!(heard.len() < sent && heard == pattern(heard.len()));
        assert_eq!(end, kind.cut());
    });
}
