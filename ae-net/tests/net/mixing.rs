//! Output arrives in the order of the calls, whichever of them queued it.

use std::io::Read;
use std::rc::Rc;

use ae_net::Net;
use bytes::Bytes;
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngAlgorithm, TestRng, TestRunner};

use crate::link::*;
use crate::rig::*;
use crate::ways::*;

suite!(mixed_output_arrives_in_order);

#[derive(Clone, Debug)]
enum Step {
    /// Queues the bytes of the pattern that begin at an offset and have a length.
    Put(Way, usize, usize),
    PeerReads(usize),
    Turn,
}

fn step() -> impl Strategy<Value = Step> {
    let near_a_power = (6..17_u32, 0..3_usize).prop_map(|(power, off)| (1 << power) + off - 1);
    let size = prop_oneof![0..100_usize, 1..9000_usize, near_a_power, 1..100_000_usize];
    let put = (select(&WAYS[..]), 0..100_000_usize, size.clone());
    prop_oneof![
        4 => put.prop_map(|(way, start, len)| Step::Put(way, start, len)),
        2 => size.prop_map(Step::PeerReads),
        3 => Just(Step::Turn),
    ]
}

fn mixed_output_arrives_in_order(rig: Rig) {
    let data = Bytes::from(pattern(200_000));
    let file = file_of(&data);
    rig.each_path(|rig, kind| {
        let config = Config {
            cases: 20,
            max_shrink_time: 5000,
            failure_persistence: None,
            ..Config::default()
        };
        let mut runner =
            TestRunner::new_with_rng(config, TestRng::deterministic_rng(RngAlgorithm::ChaCha));
        let outcome = runner.run(&(any::<bool>(), vec(step(), 1..80)), |(wide, steps)| {
            let mut rig = rig.fresh();
            let (conn, peer) = if wide { rig.wide(kind, tally()) } else { rig.link(kind, tally()) };
            let (mut expected, mut heard) = (Vec::new(), Vec::new());
            for step in steps {
                match step {
                    Step::Put(way, start, len) => {
                        let (end, queued) = (start + len, rig.el.queued(conn)?);
                        match way {
                            Way::Copied => rig.el.write(conn, &data[start..end]),
                            Way::Shared => rig.el.write_shared(conn, data.slice(start..end)),
                            Way::File => {
                                rig.el.send_file(conn, file.clone(), start as u64..end as u64)
                            }
                        }?;
                        expected.extend_from_slice(&data[start..end]);
                        prop_assert_eq!(rig.el.queued(conn)?, queued + len);
                    }
                    Step::PeerReads(len) => _ = (&peer).take(len as u64).read_to_end(&mut heard),
                    Step::Turn => rig.step(),
                }
            }
            rig.el.close(conn)?;
            heard.extend(rig.hear_all(&peer));
            prop_assert_eq!(heard.len(), expected.len());
            prop_assert!(heard == expected);
            drop(peer);
            prop_assert!(rig.reason().is_clean());
            prop_assert_eq!(&rig.seen.unsent, &[0]);
            prop_assert!(data.is_unique() && Rc::strong_count(&file) == 1);
            Ok(())
        });
        outcome.unwrap();
    });
}
