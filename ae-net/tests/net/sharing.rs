//! What a shared buffer costs, and when it is let go.

use std::io::{ErrorKind, Read};

use ae_net::{Net, Reason};
use ae_testkit::CountingAllocator;
use bytes::Bytes;

use crate::link::*;
use crate::rig::*;

suite! {
    every_ending_releases_the_buffer, it_counts_towards_the_output_limit;
    unfiltered: a_broadcast_costs_little_and_is_released,
}

fn a_broadcast_costs_little_and_is_released(mut rig: Rig) {
    let message = Bytes::from(pattern(1 << 20));
    let mut links: Vec<_> = (0..200).map(|i| (rig.wide(KINDS[i % 2], recorder()), 0)).collect();
    let mut buffer = vec![0; 64 << 10];
    let before = CountingAllocator::bytes_in_use();
    for ((conn, _), _) in &links {
        rig.el.write_shared(*conn, message.clone()).unwrap();
    }
    let mut peak = CountingAllocator::bytes_in_use();
    while links.iter().any(|(_, heard)| *heard < message.len()) {
        rig.step();
        peak = peak.max(CountingAllocator::bytes_in_use());
        for ((_, peer), heard) in &mut links {
            while let Ok(len) = peer.read(&mut buffer) {
                assert!(len > 0 && buffer[..len] == message[*heard..][..len]);
                *heard += len;
            }
        }
    }
    assert!(peak < before + (1 << 20), "the heap grew by {} bytes", peak - before);
    rig.settle();
    assert!(message.is_unique() && rig.el.connection_count() == 200);
}

fn every_ending_releases_the_buffer(rig: Rig) {
    let message = Bytes::from(pattern(PLENTY));
    rig.each_kind(|rig, kind| {
        for ending in ["abort", "reset", "drop"] {
            let (conn, peer) = rig.link(kind, recorder());
            rig.el.write_shared(conn, message.clone()).unwrap();
            rig.settle();
            assert!(!message.is_unique(), "it was copied");
            match ending {
                "abort" => rig.el.abort(conn).unwrap(),
                "reset" => reset(peer),
                _ => *rig = rig.fresh(),
            }
            assert!(ending == "drop" || !rig.reason().is_clean());
            assert!(message.is_unique(), "it is still held after the {ending}");
        }
    });
}

fn it_counts_towards_the_output_limit(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder().marks(1, 100).max_output(100_000));
        let half = Bytes::from(pattern(50_000));
        rig.el.write(conn, &half).unwrap();
        rig.el.write_shared(conn, half.clone()).unwrap();
        let error = rig.el.write_shared(conn, half.clone()).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::QuotaExceeded);
        assert!(matches!(rig.reason(), Reason::OutputLimit));
        assert_eq!(rig.hear_end(&peer).1, kind.cut());
        assert!(half.is_unique());
    });
}
