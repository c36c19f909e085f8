//! A connection loses nothing when its traffic changes between small messages and bulk.
//!
//! On io_uring the two are read in different ways, and input may be on its way during the change.

use std::net::Shutdown;
use std::rc::Rc;

use ae_net::{Net, Reason};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::needs::Need;
use crate::rig::*;

suite!(an_echo_changes_size, pauses_and_the_end_fall_anywhere, bulk_is_read_before_a_reset);

fn an_echo_changes_size(rig: Rig) {
    let data = pattern(1 << 20);
    rig.each_kind(|rig, kind| {
        let peer = Rc::new(rig.wide(kind, echo()).1);
        for (bulk, small) in [(400_000, 1), (1025, 3), (24_000, 100), (1 << 20, 300), (9000, 0)] {
            assert!(rig.carry(&peer, &data[..bulk], &peer, bulk) == data[..bulk]);
            for message in data.chunks(64).take(small) {
                assert_eq!(rig.carry(&peer, message, &peer, 64), message);
            }
        }
        rig.assert_rests();
        peer.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rig.hear_all(&peer), b"");
        assert!(matches!(rig.reason(), Reason::PeerClosed));
    });
}

#[derive(Clone, Debug)]
enum Step {
    /// The peer sends this many small messages, with a turn after each.
    Chat(usize),
    Burst(usize),
    Pause,
    Resume,
    Turn,
}

fn step() -> impl Strategy<Value = Step> {
    prop_oneof![
        2 => (1..40_usize).prop_map(Step::Chat),
        3 => prop_oneof![1000..20_000_usize, 1000..300_000_usize].prop_map(Step::Burst),
        1 => Just(Step::Pause),
        2 => Just(Step::Resume),
        4 => Just(Step::Turn),
    ]
}

fn pauses_and_the_end_fall_anywhere(rig: Rig) {
    let data = pattern(LARGE + (4 << 20));
    rig.each_kind(|rig, kind| {
        let config = Config {
            cases: 40,
            max_shrink_time: 5000,
            failure_persistence: None,
            ..Config::default()
        };
        let mut runner =
            TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
        let outcome = runner.run(&(vec(step(), 1..40), 0..40_usize), |(steps, half_close_at)| {
            let mut rig = rig.fresh();
            let service = recorder().on_end(|el, seen, conn, rest| {
                assert!(seen.first("end") && rest.is_empty());
                el.close(conn).unwrap();
            });
            let (conn, peer) = rig.wide(kind, service);
            let (mut sent, mut paused) = (0, false);
            for (index, step) in steps.into_iter().enumerate() {
                if index == half_close_at {
                    rig.el.close_write(conn)?;
                }
                let offered = rig.seen.input.len();
                match step {
                    Step::Chat(count) => (0..count).for_each(|_| {
                        sent += stuff(&peer, &data[sent..][..50]);
                        rig.step();
                    }),
                    Step::Burst(len) => sent += stuff(&peer, &data[sent..][..len]),
                    Step::Pause => paused = rig.el.pause(conn).map(|()| true)?,
                    Step::Resume => paused = rig.el.resume(conn).map(|()| false)?,
                    Step::Turn => rig.step(),
                }
                prop_assert!(!paused || rig.seen.input.len() == offered);
            }
            peer.shutdown(Shutdown::Write)?;
            if paused {
                rig.step();
                rig.el.resume(conn)?;
            }
            prop_assert!(rig.reason().is_clean());
            prop_assert_eq!((rig.seen.input.len(), rig.seen.count("end")), (sent, 1));
            prop_assert!(rig.seen.input == data[..sent]);
            Ok(())
        });
        outcome.unwrap();
    });
}

fn bulk_is_read_before_a_reset(rig: Rig) {
    let data = pattern(430_000);
    rig.each_kind(|rig, kind| {
        if rig.lacks(Need::ErrorForUnreadOutput, kind) {
            return;
        }
        for start in [10, 400_000] {
            rig.seen.input.clear();
            let (conn, peer) = rig.wide(kind, recorder());
            // A Unix peer's close is an error only if it leaves input unread.
            rig.el.write(conn, b"unread").unwrap();
            rig.send_all(&peer, &data[..start]);
            rig.until(|seen| seen.input.len() == start);
            // This is little enough to reach the other kernel at once.
            say(&peer, &data[start..start + 10_000]);
            reset(peer);
            assert!(matches!(rig.reason(), Reason::Error(_)));
            assert!(rig.seen.input == data[..start + 10_000]);
        }
    });
}
