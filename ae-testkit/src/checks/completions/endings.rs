//! The peer half-closes, closes or resets the connection.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::net::Shutdown;

use super::link::*;
use crate::support::*;

/// Whether received data can still be read after a reset. Systems other than Linux may discard it.
const RESETS_KEEP_INPUT: bool = cfg!(target_os = "linux");

/// Runs `body` on a new link after the peer has written its final data, for each family and several
/// sizes, with and without a receive in progress.
fn for_each_final_write(kit: &Kit, body: impl Fn(Family, &mut El, &mut Link)) {
    for_each_family(|family| {
        // Each size is small enough to be sent at once: a reset discards what the peer has not sent
        // yet.
        for size in [0, 1, 4096, SMALL, 12000] {
            for is_receiving in [false, true] {
                let (mut el, mut link) = loop_with_link(kit, family);
                if is_receiving {
                    link.watch(&mut el, Mask::READABLE);
                    turn(&mut el, NO_WAIT);
                }
                link.peer_writes(size);
                body(family, &mut el, &mut link);
            }
        }
    });
}

/// Flushes and writes until one of those calls fails with `EPIPE` or `ECONNRESET`.
fn write_until_it_fails(el: &mut El, link: &mut Link, size: usize) {
    turn_until(el, "a send failed", |el| {
        let result = link.attached(el).flush().and_then(|()| link.write(el, size));
        match result.map_err(|error| error.kind()) {
            Ok(_) | Err(io::ErrorKind::WouldBlock) => false,
            Err(BrokenPipe | ConnectionReset) => true,
            Err(kind) => panic!("a send to a closed peer failed with {kind:?}"),
        }
    });
}

pub(super) fn the_end_comes_right_behind_the_data(kit: &Kit) {
    for is_half_close in [false, true] {
        for_each_final_write(kit, |_, el, link| {
            match is_half_close {
                true => link.peer().shutdown(Shutdown::Write).unwrap(),
                false => link.close_peer(),
            }
            link.watch(el, Mask::READABLE);
            assert_eq!(link.read_to_end(el), Ok(()));
            link.input.assert_whole();
            assert_eq!(link.next_read(el, 100), Ok(0), "the end can be read again");
        });
    }
}

pub(super) fn a_reset_comes_right_behind_the_data(kit: &Kit) {
    for_each_final_write(kit, |family, el, link| {
        // Linux resets a connection of either family that is closed with input unread.
        send(&el[link.io]);
        await_ready(link.peer(), Mask::READABLE);
        link.close_peer();
        link.watch(el, Mask::READABLE);
        let ending = link.read_to_end(el);
        if family == Family::Tcp || cfg!(target_os = "linux") {
            assert_eq!(ending, Err(ConnectionReset), "the reset was not reported");
        }
        if RESETS_KEEP_INPUT {
            link.input.assert_whole();
        }
    });
}

pub(super) fn data_comes_before_the_error_of_a_failed_send(kit: &Kit) {
    for_each_final_write(kit, |family, el, link| {
        link.close_peer();
        write_until_it_fails(el, link, 10);
        link.watch(el, Mask::READABLE);
        let ending = link.read_to_end(el);
        assert!(matches!(ending, Ok(()) | Err(BrokenPipe | ConnectionReset)), "{ending:?}");
        if family == Family::Unix || RESETS_KEEP_INPUT {
            link.input.assert_whole();
        }
    });
}

pub(super) fn a_send_to_a_closed_peer_fails_without_sigpipe(kit: &Kit) {
    make_sigpipe_fatal();
    for_each_family(|family| {
        for size in [1, SMALL, LARGEST] {
            let (mut el, mut link) = loop_with_link(kit, family);
            link.close_peer();
            // A reset is reported once, and only later sends would raise `SIGPIPE`, so repeat.
            (0..3).for_each(|_| write_until_it_fails(&mut el, &mut link, size));
        }
        // The final send that `remove` makes must not raise `SIGPIPE` either.
        let (mut el, mut link) = loop_with_link(kit, family);
        link.write(&mut el, 10).unwrap();
        el[link.io].shutdown(Shutdown::Write).unwrap();
        el.remove(link.io).unwrap();
    });
}

pub(super) fn a_reset_wakes_a_full_socket_and_fails_its_output(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.fill(&mut el);
        let is_held = unless_blocked(link.attached(&mut el).flush()).is_none();
        let unsent = link.attached(&mut el).unsent();
        link.close_peer();
        link.wait(&mut el, Mask::WRITABLE);
        // A TCP socket may find room until the reset arrives, and a Unix socket finds none.
        if family == Family::Unix && is_held {
            assert!(link.flush(&mut el).is_err(), "lost output counts as flushed");
            assert_eq!(link.attached(&mut el).unsent(), unsent, "lost output counts as sent");
        }
        write_until_it_fails(&mut el, &mut link, 10);
        for direction in [Mask::READABLE, Mask::WRITABLE] {
            link.watch(&mut el, direction);
            link.wait(&mut el, direction);
        }
        link.watch(&mut el, Mask::NONE);
        assert!(
            (0..SPIN_LIMIT).any(|_| sleeps_for(&mut el, SHORT_SLEEP)),
            "a failed socket spins the loop"
        );
    });
}

pub(super) fn output_goes_on_after_a_half_close(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::READABLE);
        link.peer().shutdown(Shutdown::Write).unwrap();
        assert_eq!(link.read_to_end(&mut el), Ok(()));
        link.fill(&mut el);
        turn_until(&mut el, "the peer had everything", |_| link.peer_reads());
        link.wait(&mut el, Mask::WRITABLE);
    });
}
