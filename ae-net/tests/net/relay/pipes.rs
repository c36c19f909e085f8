//! The pipes that a relay splices through on Linux, and how it does without them.
#![cfg(target_os = "linux")]

use std::fs::{self, File};

use test_support::limit_descriptors;

use super::*;
use crate::intercept::SPLICE;
use crate::stdio::{assert_stdin_is_free, close_stdin};

suite! {
    ; unfiltered: bulk_is_spliced, an_idle_relay_holds_no_pipe, out_of_descriptors_it_copies,
    splice_is_refused_while_a_pipe_holds_bytes, an_urgent_byte_does_not_stop_the_stream,
    pipes_stay_above_stdio, slow_readers_get_a_bounded_number_of_pipes,
}

/// How many of this process's descriptors are ends of pipes.
fn pipe_ends() -> usize {
    let links = fs::read_dir("/proc/self/fd").unwrap().map(|fd| fs::read_link(fd?.path()));
    links.flatten().filter(|link| link.to_string_lossy().starts_with("pipe:")).count()
}

/// A relay with the system's own buffer sizes, so that its reads are large.
fn wide_relay(rig: &mut Rig, kind: Kind) -> Relay {
    let ((a, left), (b, right)) = (rig.wide(kind, leg()), rig.wide(kind, leg()));
    rig.el.relay(a, b).unwrap();
    Relay { a, b, left: left.into(), right: right.into() }
}

fn bulk_is_spliced(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let relay = wide_relay(rig, kind);
        // Until a connection has turned out to carry bulk, io_uring copies as much as its buffers hold.
        relay.assert_carries(rig, 2 << 20);
        let before = SPLICE.bytes();
        relay.assert_carries(rig, 2 << 20);
        // A spliced byte counts twice, on its way into a pipe and on its way out.
        let spliced = (SPLICE.bytes() - before) / 2;
        assert!(spliced > 2 << 20, "only {spliced} bytes, in both directions, were spliced");
    });
}

fn pipes_stay_above_stdio(mut rig: Rig) {
    let relay = wide_relay(&mut rig, Kind::Tcp);
    close_stdin();
    // The rig's own waits open descriptors, so this only takes steps.
    let data = pattern(100_000);
    while SPLICE.bytes() == 0 {
        stuff(&relay.left, &data);
        rig.step();
        drain(&relay.right, &mut Vec::new()).unwrap();
    }
    assert_stdin_is_free();
}

/// `splice` does not read past a TCP urgent byte, which a plain read skips.
fn an_urgent_byte_does_not_stop_the_stream(mut rig: Rig) {
    for ends in [true, false] {
        let (relay, data) = (wide_relay(&mut rig, Kind::Tcp), pattern(40_000));
        assert!(rig.carry(&relay.left, &data, &relay.right, data.len()) == data);
        relay.left.send_out_of_band(b"!").unwrap();
        say(&relay.left, &data[..1000]);
        if ends {
            relay.left.shutdown(Shutdown::Write).unwrap();
        } else {
            rig.assert_rests();
        }
        let heard = rig.hear(&relay.right, 1000);
        assert!(heard == data[..1000], "{} bytes came after the urgent one", heard.len());
    }
}

fn an_idle_relay_holds_no_pipe(mut rig: Rig) {
    let (before, data) = (pipe_ends(), pattern(LARGE));
    let relays: Vec<_> = (0..40).map(|i| rig.relay(KINDS[i % 2])).collect();
    rig.settle();
    relays.iter().for_each(|relay| relay.assert_carries(&mut rig, 30_000));
    assert!(pipe_ends() - before <= 8, "{} ends are open", pipe_ends() - before);

    // Stalled relays need a pipe each, and one of them is cut while it has it.
    let sent = [0, 1, 2].map(|i| rig.clog(&relays[i].left, &data));
    assert!(pipe_ends() > before);
    rig.el.abort(relays[2].a).unwrap();
    for i in 0..2 {
        assert!(rig.hear(&relays[i].right, sent[i]) == data[..sent[i]]);
    }
    rig.idle_until(|| pipe_ends() == before);
    relays[0].assert_carries(&mut rig, 30_000);
    drop(rig);
    assert!(pipe_ends() <= before, "a dropped loop left its pipes open");
}

fn out_of_descriptors_it_copies(mut rig: Rig) {
    let relays = KINDS.map(|kind| rig.relay(kind));
    limit_descriptors(64);
    let hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    relays.iter().for_each(|relay| relay.assert_carries(&mut rig, PLENTY));
    assert_eq!(SPLICE.bytes(), 0);
    let data = pattern(LARGE);
    let sent = rig.clog(&relays[0].left, &data);
    rig.assert_rests();
    drop(hoard);
    // What was copied stays ahead of what is spliced.
    let (relay, total) = (&relays[0], sent + PLENTY);
    assert!(rig.carry(&relay.left, &data[sent..total], &relay.right, total) == data[..total]);
    assert_eq!(relay.finish(&mut rig), [PLENTY + total, PLENTY]);
}

fn splice_is_refused_while_a_pipe_holds_bytes(mut rig: Rig) {
    let (relays, data) = (KINDS.map(|kind| rig.relay(kind)), pattern(LARGE));
    let sent = relays.each_ref().map(|relay| rig.clog(&relay.left, &data));
    SPLICE.fail_with(libc::EINVAL);
    let before = SPLICE.calls();
    for (relay, sent) in relays.iter().zip(sent) {
        relay.left.shutdown(Shutdown::Write).unwrap();
        rig.assert_whole(&relay.right, sent);
        assert_eq!(relay.finish(&mut rig), [sent, 0]);
    }
    assert!(SPLICE.calls() > before);
}

fn slow_readers_get_a_bounded_number_of_pipes(mut rig: Rig) {
    limit_descriptors(128);
    let (before, data) = (pipe_ends(), pattern(200_000));
    let relays: Vec<_> = (0..20).map(|_| wide_relay(&mut rig, Kind::Tcp)).collect();
    relays.iter().for_each(|relay| narrow(&rig.el, relay.b));
    let mut sent = vec![Vec::new(); relays.len()];
    for _ in 0..10 {
        for (relay, sent) in relays.iter().zip(&mut sent) {
            sent.extend_from_slice(&data[..stuff(&relay.left, &data)]);
        }
        rig.settle();
    }
    assert!((1..=8).contains(&(pipe_ends() - before)), "{} ends of pipes", pipe_ends() - before);
    for (relay, sent) in relays.iter().zip(sent) {
        widen(&rig.el, relay.b);
        assert!(rig.hear(&relay.right, sent.len()) == sent);
    }
}
