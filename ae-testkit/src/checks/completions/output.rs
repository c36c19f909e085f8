//! Writing, flushing, and being writable.

use std::mem::MaybeUninit;
use std::net::Shutdown;

use super::link::*;
use crate::support::*;

pub(super) fn output_arrives_whole_and_in_order(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::WRITABLE);
        assert_eq!(link.attached(&mut el).write(&[]).unwrap(), 0);
        for mut left in SIZES.into_iter().chain(SIZES.into_iter().rev()) {
            turn_until(&mut el, "a message was taken", |el| {
                left -= unless_blocked(link.write(el, left)).unwrap_or(0);
                link.peer_reads();
                left == 0
            });
        }
        turn_until(&mut el, "the peer had everything", |_| link.peer_reads());
    });
}

pub(super) fn the_next_poll_sends_a_copy(kit: &Kit) {
    for_each_family(|family| {
        for interest in [Mask::READABLE, Mask::NONE] {
            let (mut el, mut link) = loop_with_link(kit, family);
            link.watch(&mut el, interest);
            let mut message = stream(0, 100).to_vec();
            link.output.written += link.attached(&mut el).write(&message).unwrap();
            std::hint::black_box(&mut message).fill(0);
            sleeps_for(&mut el, MS);
            link.assert_delivered();
            link.assert_goes_idle(&mut el);
        }
    });
}

pub(super) fn a_full_socket_is_writable_once_it_has_room(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.fill(&mut el);
        // Only room in the socket can end the sleep below, as nothing calls the backend meanwhile.
        let reader = fork_delayed(|| link.assert_delivered());
        link.wait(&mut el, Mask::WRITABLE);
        assert_eq!(link.flush(&mut el), Ok(()));
        reader.join();
        for _ in 0..3 {
            link.wait(&mut el, Mask::WRITABLE);
        }
        link.write(&mut el, 1).expect("a writable socket refused a byte");
    });
}

pub(super) fn held_output_leaves_without_interest_in_writing(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.fill(&mut el);
        link.watch(&mut el, Mask::READABLE);
        link.assert_goes_idle(&mut el);
        turn_until(&mut el, "the peer had everything", |_| link.peer_reads());
        link.assert_goes_idle(&mut el);
    });
}

pub(super) fn a_plain_write_after_a_flush_overtakes_nothing(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.attached(&mut el).flush().expect("there is nothing to flush yet");
        link.fill(&mut el);
        for size in SIZES {
            for is_plain in [true, false] {
                turn_until(&mut el, "a write was taken after a flush", |el| {
                    let is_taken = unless_blocked(link.attached(el).flush()).is_some() && {
                        assert_eq!(link.attached(el).unsent(), 0, "flushed bytes count as unsent");
                        let result = match is_plain {
                            true => link.output.write(&el[link.io], 10),
                            false => link.write(el, size),
                        };
                        unless_blocked(result).is_some()
                    };
                    link.peer_reads();
                    is_taken
                });
            }
        }
        assert_eq!(link.flush(&mut el), Ok(()));
        el[link.io].shutdown(Shutdown::Write).unwrap();
        assert_eq!(link.peer_reads_to_end(), Ok(()));
        link.output.assert_whole();
    });
}

/// `unsent` may always return zero, which means that the backend cannot tell.
pub(super) fn unsent_counts_what_has_not_reached_the_socket(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.fill(&mut el);
        let (written, unsent) = (link.output.written, link.attached(&mut el).unsent());
        assert!(unsent <= written, "{unsent} of {written} bytes count as unsent");
        // Data written to a Unix socket is at its peer at once, and `peek` counts it without making
        // room for more.
        if family == Family::Unix && unsent > 0 {
            let arrived = link.peer().peek(&mut vec![MaybeUninit::new(0); written]).unwrap();
            assert_eq!(unsent, written - arrived, "the unsent bytes are miscounted");
        }
        turn_until(&mut el, "the peer had everything", |_| link.peer_reads());
        assert_eq!(link.flush(&mut el), Ok(()));
        assert_eq!(link.attached(&mut el).unsent(), 0, "flushed bytes count as unsent");
    });
}

/// `take_unsent` may fail with `Unsupported`, and the output must then leave as usual.
pub(super) fn output_that_is_taken_back_is_not_sent(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        // The backend has nothing at first, then a write that no poll has seen, and then a full socket.
        let writes: [fn(&mut Link, &mut El); 3] =
            [|_, _| {}, |link, el| _ = link.write(el, 100).unwrap(), Link::fill];
        for write in writes {
            write(&mut link, &mut el);
            link.watch(&mut el, Mask::NONE);
            el.flush_interest().unwrap();
            match link.attached(&mut el).take_unsent() {
                Err(error) => assert_eq!(error.kind(), io::ErrorKind::Unsupported, "{error}"),
                Ok(taken) => {
                    let left = link.output.written.checked_sub(taken.len());
                    link.output.written = left.expect("more came back than was written");
                    let expected = stream(link.output.written, taken.len());
                    assert!(taken == expected, "the wrong bytes came back");
                    let mut socket = link.attached(&mut el);
                    let is_empty = socket.unsent() == 0 && socket.flush().is_ok();
                    assert!(is_empty, "the backend still has output");
                }
            }
            link.watch(&mut el, Mask::WRITABLE);
            turn_until(&mut el, "the peer had everything", |_| link.peer_reads());
            assert_eq!(link.flush(&mut el), Ok(()));
        }
        el[link.io].shutdown(Shutdown::Write).unwrap();
        assert_eq!(link.peer_reads_to_end(), Ok(()));
        link.output.assert_whole();
    });
}
