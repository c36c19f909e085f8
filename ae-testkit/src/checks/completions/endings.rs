//! The peer finishes, closes or resets.

use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::net::Shutdown;

use super::link::*;
use crate::support::*;

/// Other systems may drop what a socket had received when a reset comes.
const RESETS_KEEP_INPUT: bool = cfg!(target_os = "linux");

/// Runs `body` on a link for each amount of last words, with and without a receive under way.
fn for_each_farewell(kit: &Kit, body: impl Fn(Family, &mut El, &mut Link)) {
    for_each_family(|family| {
        // Each leaves at once, as a reset destroys what the peer's system has not sent yet.
        for size in [0, 1, 4096, SMALL, 12000] {
            for is_receiving in [false, true] {
                let (mut el, mut link) = linked(kit, family);
                if is_receiving {
                    link.watch(&mut el, Mask::READABLE);
                    turn(&mut el, AT_ONCE);
                }
                link.peer_writes(size);
                body(family, &mut el, &mut link);
            }
        }
    });
}

/// Writes and flushes until that fails.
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
        for_each_farewell(kit, |_, el, link| {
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
    for_each_farewell(kit, |family, el, link| {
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
    for_each_farewell(kit, |family, el, link| {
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
    die_of_sigpipe();
    for_each_family(|family| {
        for size in [1, SMALL, LARGEST] {
            let (mut el, mut link) = linked(kit, family);
            link.close_peer();
            // A reset is reported once, and only the sends after that would raise the signal.
            (0..3).for_each(|_| write_until_it_fails(&mut el, &mut link, size));
        }
        // The last send of a removal must not raise it either.
        let (mut el, mut link) = linked(kit, family);
        link.write(&mut el, 10).unwrap();
        el[link.io].shutdown(Shutdown::Write).unwrap();
        el.remove(link.io).unwrap();
    });
}

pub(super) fn a_reset_wakes_a_full_socket_and_fails_its_output(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = linked(kit, family);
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
        assert!((0..SPIN).any(|_| sleeps_for(&mut el, NAP)), "a failed socket spins the loop");
    });
}

pub(super) fn output_goes_on_after_a_half_close(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = linked(kit, family);
        link.watch(&mut el, Mask::READABLE);
        link.peer().shutdown(Shutdown::Write).unwrap();
        assert_eq!(link.read_to_end(&mut el), Ok(()));
        link.fill(&mut el);
        turn_until(&mut el, "the peer had everything", |_| link.peer_reads());
        link.wait(&mut el, Mask::WRITABLE);
    });
}
