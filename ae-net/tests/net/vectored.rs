//! Which system calls carry the output, and how many.
#![cfg(target_os = "linux")]

use ae_net::Net;
use bytes::Bytes;

use crate::intercept::{SEND, SENDFILE};
use crate::link::*;
use crate::rig::*;
use crate::ways::*;

suite! {
    ; unfiltered: a_flush_of_many_segments_is_one_call, more_segments_than_one_call_takes,
    a_file_goes_by_sendfile_until_that_is_refused,
}

fn a_flush_of_many_segments_is_one_call(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.wide(kind, recorder());
        widen(&rig.el, conn);
        let data = pattern(160_000);
        for way in [Way::Shared, Way::Copied] {
            let before = SEND.calls();
            for part in data.chunks(20_000) {
                rig.el.write(conn, &part[..100]).unwrap();
                way.put(&mut rig.el, conn, &part[100..]).unwrap();
            }
            assert!(rig.hear(&peer, data.len()) == data);
            assert_eq!(SEND.calls() - before, 1, "{way:?}");
            rig.settle();
        }
    });
}

/// The kernel refuses a call with more than 1,024 segments.
fn more_segments_than_one_call_takes(rig: Rig) {
    let data = Bytes::from(pattern(LARGE));
    rig.each_kind(|rig, kind| {
        for len in [300, 1100, 4200] {
            let (conn, peer) = rig.wide(kind, recorder());
            for start in (0..1500).map(|i| i * len) {
                rig.el.write(conn, &data[start..=start]).unwrap();
                rig.el.write_shared(conn, data.slice(start + 1..start + len)).unwrap();
            }
            assert!(rig.hear(&peer, 1500 * len) == data[..1500 * len]);
        }
    });
}

fn a_file_goes_by_sendfile_until_that_is_refused(mut rig: Rig) {
    let data = pattern(PLENTY);
    for kind in KINDS {
        let ((conn, peer), before) = (rig.link(kind, recorder()), SENDFILE.bytes());
        Way::File.put(&mut rig.el, conn, &data).unwrap();
        assert!(rig.hear(&peer, PLENTY) == data);
        assert_eq!(SENDFILE.bytes() - before, PLENTY);
    }
    let links = KINDS.map(|kind| rig.link(kind, recorder()));
    for (conn, _) in &links {
        Way::File.put(&mut rig.el, *conn, &data).and_then(|_| rig.el.close(*conn)).unwrap();
    }
    rig.settle();
    SENDFILE.fail_with(libc::EINVAL);
    let before = SENDFILE.calls();
    links.iter().for_each(|(_, peer)| rig.assert_whole(peer, PLENTY));
    assert!(SENDFILE.calls() > before);
}
