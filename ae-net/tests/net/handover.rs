//! A forked child goes on with the loop, and gets the input that came while its parent was leaving.

use std::io::{self, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use test_support::skip;
use test_support::{in_child, limit_descriptors};

use crate::rig::*;

suite!(
    the_parent_drops_one_connection,
    the_parent_drops_a_thousand,
    the_parent_removes_a_descriptor_first,
    the_parent_exits_without_a_drop,
);

/// Forks twice, so that the process which calls `leave` can end before its child goes on.
fn hand_over(rig: Rig, count: usize, leave: fn(Rig, ae_core::Io<io::PipeReader>)) {
    let needed = 2 * count + 32;
    if limit_descriptors(needed).1 < needed {
        return skip(&rig.name, format!("the hard limit on descriptors is below {needed}"));
    }
    if rig.variant == "select" && needed > 1024 {
        // Select cannot watch so many, so it gets as many as it can.
        return hand_over(rig, 490, leave);
    }
    let (mut report, mut reporter) = io::pipe().unwrap();
    let (mut gate, opener) = io::pipe().unwrap();
    let mut opener = Some(opener);
    in_child(|| {
        let mut rig = rig;
        drop(opener.take());
        rig.el.after_fork().unwrap();
        let peers: Vec<_> = (0..count).map(|_| rig.adopt(recorder()).1).collect();
        let (idle, _writer) = io::pipe().unwrap();
        let idle = rig.el.add(idle).unwrap();
        rig.el.on_readable(idle, |_, _, _| {}).unwrap();
        rig.until(|seen| seen.opened.len() == count);
        rig.step();

        // SAFETY: this process has one thread.
        if unsafe { libc::fork() } == 0 {
            let go_on = || {
                rig.el.after_fork().unwrap();
                assert_eq!(gate.read(&mut [0]).unwrap(), 0);
                // The input is all there, so each turn must bring some.
                for _ in 0..count {
                    if rig.seen.input.len() < count {
                        rig.step();
                    }
                }
                write!(reporter, "{}", rig.seen.input.len()).unwrap();
            };
            // SAFETY: the calls take no pointer.
            unsafe {
                libc::alarm(60);
                libc::_exit(catch_unwind(AssertUnwindSafe(go_on)).is_err().into());
            }
        }
        // The last connection's input comes first, as a drop gets to that connection last.
        peers.iter().rev().for_each(|peer| say(peer, b"x"));
        leave(rig, idle);
    });
    drop((opener, reporter));
    let mut received = String::new();
    report.read_to_string(&mut received).unwrap();
    assert_eq!(received, count.to_string(), "messages that reached the child");
}

fn the_parent_drops_one_connection(rig: Rig) {
    hand_over(rig, 1, |rig, _| drop(rig));
}

fn the_parent_drops_a_thousand(rig: Rig) {
    hand_over(rig, 1000, |rig, _| drop(rig));
}

fn the_parent_removes_a_descriptor_first(rig: Rig) {
    hand_over(rig, 100, |mut rig, idle| drop(rig.el.remove(idle).unwrap()));
}

fn the_parent_exits_without_a_drop(rig: Rig) {
    hand_over(rig, 100, |rig, _| std::mem::forget(rig));
}
