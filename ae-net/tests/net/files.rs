//! What is particular to `send_file`: its ranges, its limit, and files that let it down.

use std::fs::File;
use std::io::{ErrorKind, Seek, SeekFrom};
use std::ops::Range;
use std::os::fd::OwnedFd;
use std::os::unix::fs::FileExt;
use std::rc::Rc;

use ae_net::{Net, Reason};
use ae_testkit::CountingAllocator;

use crate::link::*;
use crate::rig::*;
use crate::ways::*;

suite! {
    the_files_own_offset_is_left_alone, bad_ranges_and_files_are_refused,
    a_range_is_a_fixed_charge_on_the_output_limit, a_huge_file_costs_no_memory,
    a_file_that_shrinks_is_an_error, a_file_that_cannot_be_read_is_an_error,
    a_file_that_grows_sends_only_the_range,
}

fn the_files_own_offset_is_left_alone(rig: Rig) {
    rig.each_path(|rig, kind| {
        let (data, file) = (pattern(SOME), file_of(&pattern(SOME)));
        (&*file).seek(SeekFrom::Start(77)).unwrap();
        let links = [0, 1001].map(|start| (start, rig.link(kind, recorder())));
        for (start, (conn, _)) in &links {
            rig.el.send_file(*conn, file.clone(), *start as u64..SOME as u64).unwrap();
        }
        for (start, (_, peer)) in &links {
            assert!(rig.hear(peer, SOME - start) == data[*start..]);
        }
        assert_eq!((&*file).stream_position().unwrap(), 77);
        rig.settle();
        assert_eq!(Rc::strong_count(&file), 1, "the file is held after it was sent");
    });
}

fn bad_ranges_and_files_are_refused(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        let (data, file) = (pattern(100), file_of(&pattern(100)));
        rig.el.write(conn, &data[..10]).unwrap();
        let directory = File::open(std::env::temp_dir()).unwrap();
        let pipe = File::from(OwnedFd::from(std::io::pipe().unwrap().0));
        let device = File::open("/dev/zero").unwrap();
        let ranges = [(5, 4), (0, 101), (100, 101), (101, 101), (0, u64::MAX), (u64::MAX, 0)];
        let ranges = ranges.map(|(start, end)| (file.clone(), Range { start, end }));
        let others = [directory, pipe, device].map(Rc::new);
        let others = others.iter().flat_map(|other| [(other.clone(), 0..0), (other.clone(), 0..1)]);
        for (file, range) in ranges.into_iter().chain(others) {
            let outcome = rig.el.send_file(conn, file.clone(), range.clone());
            let outcome = outcome.map_err(|error| error.kind());
            assert_eq!(outcome, Err(ErrorKind::InvalidInput), "{range:?} of {file:?}");
        }
        assert_eq!(rig.el.queued(conn).unwrap(), 10);
        rig.el.send_file(conn, file.clone(), 100..100).unwrap();
        rig.el.send_file(conn, file.try_clone().unwrap(), 10..100).unwrap();
        rig.el.close(conn).unwrap();
        rig.assert_whole(&peer, 100);
    });
}

fn a_range_is_a_fixed_charge_on_the_output_limit(rig: Rig) {
    rig.each_path(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder().marks(1, 100).max_output(3 * 4096));
        let (data, file) = (pattern(100_000), file_of(&pattern(100_000)));
        let fill = |el: &mut Loop| {
            el.send_file(conn, file.clone(), 0..100_000).unwrap();
            el.write(conn, &data[..4096]).unwrap();
            el.send_file(conn, file.clone(), 0..100_000).unwrap();
        };
        // The charge ends with the range, or the second round would not fit.
        for _ in 0..2 {
            fill(&mut rig.el);
            assert!(rig.hear(&peer, 204_096) == [&data, &data[..4096], &data].concat());
            rig.settle();
        }
        fill(&mut rig.el);
        let error = rig.el.send_file(conn, file.clone(), 0..1).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::QuotaExceeded);
        assert!(matches!(rig.reason(), Reason::OutputLimit));
        assert_eq!((rig.hear_end(&peer).1, Rc::strong_count(&file)), (kind.cut(), 1));
    });
}

/// The file is nearly all hole, and its offsets do not fit in 32 bits.
fn a_huge_file_costs_no_memory(rig: Rig) {
    const HOLE: u64 = 5 << 30;
    let (data, file) = (pattern(SOME), file_of(b""));
    file.write_all_at(&data, HOLE).unwrap();
    rig.each_path(|rig, kind| {
        let (conn, peer) = rig.link(kind, tally());
        rig.el.send_file(conn, file.clone(), HOLE..HOLE + SOME as u64).unwrap();
        assert!(rig.hear(&peer, SOME) == data);
        let before = CountingAllocator::bytes_in_use();
        assert!(rig.el.send_file(conn, file.clone(), 0..HOLE).unwrap().is_full());
        rig.assert_rests();
        assert!(CountingAllocator::bytes_in_use() < before + (1 << 20));
        rig.el.abort(conn).unwrap();
        assert!(matches!(rig.reason(), Reason::Aborted));
        assert!(rig.seen.unsent[0] > HOLE - SOME as u64, "{:?}", rig.seen.unsent);
    });
}

fn a_file_that_shrinks_is_an_error(rig: Rig) {
    rig.each_path(|rig, kind| {
        let cases = [(0, false, false), (PLENTY - 1, false, true), (SOME, true, false)];
        for (len, under_way, closing) in cases {
            let (conn, peer) = rig.link(kind, tally());
            let file = file_of(&pattern(PLENTY));
            rig.el.send_file(conn, file.clone(), 0..PLENTY as u64).unwrap();
            rig.el.write(conn, "what follows must not fill the gap").unwrap();
            if closing {
                rig.el.close(conn).unwrap();
            }
            if under_way {
                rig.settle();
            }
            file.set_len(len as u64).unwrap();
            let (heard, end) = rig.hear_end(&peer);
            assert!(pattern(len).starts_with(&heard), "{} bytes of {len}", heard.len());
            assert_eq!(end, kind.cut());
            assert!(matches!(rig.reason(), Reason::Error(_)));
            assert!(rig.seen.unsent.pop().unwrap() as usize >= PLENTY - len);
            assert_eq!(Rc::strong_count(&file), 1);
        }
    });
}

/// The socket is sound, so nothing but the file can end the connection, paused or not.
fn a_file_that_cannot_be_read_is_an_error(rig: Rig) {
    rig.each_path(|rig, kind| {
        for (len, paused) in [(10, false), (SOME, false), (SOME, true)] {
            let (conn, peer) = rig.link(kind, tally());
            if paused {
                rig.el.pause(conn).unwrap();
            }
            rig.el.send_file(conn, nameless_file(&pattern(len), false), 0..len as u64).unwrap();
            assert!(matches!(rig.reason(), Reason::Error(_)));
            assert_eq!(rig.hear_end(&peer), (Vec::new(), kind.cut()));
            assert_eq!(rig.seen.unsent.pop(), Some(len as u64));
        }
    });
}

fn a_file_that_grows_sends_only_the_range(rig: Rig) {
    rig.each_path(|rig, kind| {
        let (conn, peer) = rig.link(kind, recorder());
        let file = file_of(&pattern(SOME));
        rig.el.send_file(conn, file.clone(), 0..SOME as u64).unwrap();
        rig.el.close(conn).unwrap();
        rig.settle();
        file.write_all_at(b"more", SOME as u64).unwrap();
        rig.assert_whole(&peer, SOME);
    });
}
