//! Reading, and being readable.

use super::link::*;
use crate::support::*;

pub(super) fn input_arrives_whole_and_in_order(kit: &Kit) {
    for_each_family(|family| {
        for read_size in [61, 4096, 128 << 10] {
            let (mut el, mut link) = loop_with_link(kit, family);
            link.watch(&mut el, Mask::READABLE);
            let sizes = SIZES.into_iter().filter(|size| size / read_size < 300);
            for mut left in sizes.chain([10; 40]) {
                while left > 0 || link.input.read < link.input.written {
                    left -= link.peer_writes(left);
                    if link.input.read < link.input.written {
                        assert_ne!(link.next_read(&mut el, read_size).unwrap(), 0);
                    }
                }
            }
            link.assert_goes_idle(&mut el);
        }
    });
}

pub(super) fn unread_input_stays_readable(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::READABLE);
        link.peer_writes(10);
        assert_eq!(link.next_read(&mut el, 1), Ok(1));
        assert_eq!(link.read(&mut el, 0).unwrap(), 0);
        for _ in 0..3 {
            assert_eq!(turn(&mut el, NO_WAIT), ["fired"], "unread input was not reported");
        }
        link.watch(&mut el, Mask::NONE);
        assert!(
            (0..SPIN_LIMIT).any(|_| sleeps_for(&mut el, SHORT_SLEEP)),
            "unwatched input spins the loop"
        );
        link.watch(&mut el, Mask::READABLE);
        assert_eq!(turn(&mut el, NO_WAIT), ["fired"], "input was forgotten during a pause");
        link.read_all(&mut el, 100);
        link.assert_goes_idle(&mut el);
    });
}

pub(super) fn input_wakes_a_sleeping_loop(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::READABLE);
        link.assert_goes_idle(&mut el);
        let writer = fork_delayed(|| assert_eq!(link.peer_writes(1), 1));
        link.input.written += 1;
        assert_eq!(link.next_read(&mut el, 100), Ok(1));
        writer.join();
        link.assert_goes_idle(&mut el);
    });
}

pub(super) fn a_turn_that_may_not_wait_sees_all_input(kit: &Kit) {
    for_each_family(|family| {
        let mut el = completion_loop(kit);
        let mut links: Vec<_> = (0..40).map(|_| Link::new(&mut el, family)).collect();
        for link in &mut links {
            link.peer_writes(100);
            await_ready(&el[link.io], Mask::READABLE);
            link.watch(&mut el, Mask::READABLE);
        }
        assert_eq!(turn(&mut el, NO_WAIT).len(), links.len(), "input was not reported");
        links.iter_mut().for_each(|link| link.read_all(&mut el, 100));
    });
}

/// Half of the sockets leave their input unread, and must not use up the buffers that the rest
/// need.
pub(super) fn sockets_do_not_mix_or_starve_each_other(kit: &Kit) {
    for_each_family(|family| {
        let mut el = completion_loop(kit);
        let mut links: Vec<_> = (0..32).map(|_| Link::new(&mut el, family)).collect();
        for (index, link) in links.iter_mut().enumerate() {
            let start = 1000 * index;
            link.input = Flow { written: start, read: start };
            link.output = Flow { written: start, read: start };
            link.watch(&mut el, Mask::READABLE);
        }
        for size in [1, 700, SMALL, 10, SMALL, 300] {
            for link in &mut links {
                link.peer_writes(size);
                link.write(&mut el, size).unwrap();
            }
            links.iter_mut().skip(1).step_by(2).for_each(|link| link.read_all(&mut el, 4096));
            turn_until(&mut el, "every peer had its output", |el| {
                let is_flushed = |link: &Link| unless_blocked(link.attached(el).flush()).is_some();
                links.iter().all(is_flushed) && links.iter_mut().all(Link::peer_reads)
            });
        }
        links.iter_mut().for_each(|link| link.read_all(&mut el, 4096));
    });
}

pub(super) fn an_unwatched_socket_holds_its_peer_back(kit: &Kit) {
    for_each_family(|family| {
        for interest in [Mask::NONE, Mask::WRITABLE] {
            let (mut el, mut link) = loop_with_link(kit, family);
            link.watch(&mut el, Mask::READABLE);
            link.assert_goes_idle(&mut el);
            link.watch(&mut el, interest);
            let mut idle_turns = 0;
            while idle_turns < SPIN_LIMIT {
                idle_turns = if link.peer_writes(LARGEST) == 0 { idle_turns + 1 } else { 0 };
                assert!(link.input.written < BUFFERING_LIMIT, "input is read ahead without bound");
                sleeps_for(&mut el, MS);
            }
            link.watch(&mut el, Mask::READABLE);
            link.read_all(&mut el, 65536);
        }
    });
}

pub(super) fn an_allowed_plain_read_overtakes_nothing(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::READABLE);
        for (mut left, read_size) in SIZES.into_iter().zip([65536, 1500, 20000].repeat(7)) {
            while left > 0 || link.input.read < link.input.written {
                let allowed = link.attached(&mut el).allow_plain_read();
                // If the backend wrongly still had a receive in progress, it would take these
                // bytes.
                left -= link.peer_writes(left.min(3 * read_size));
                if allowed {
                    assert_ne!(unless_blocked(link.input.read(&el[link.io], 900)), Some(0));
                }
                if link.input.read < link.input.written {
                    assert_ne!(link.next_read(&mut el, read_size).unwrap(), 0);
                }
            }
        }
        link.assert_goes_idle(&mut el);
    });
}

/// `unread` may always return zero, which means that the backend cannot tell. A backend that has
/// `take_unsent` must tell, because its sockets are handed to other owners.
pub(super) fn unread_counts_what_was_received_ahead(kit: &Kit) {
    for_each_family(|family| {
        for (size, first_read) in [(1, 0), (100, 0), (1500, 7), (SMALL, 0), (SMALL, 1100)] {
            let (mut el, mut link) = loop_with_link(kit, family);
            assert_eq!(link.attached(&mut el).unread(), 0, "a new socket has unread input");
            let must_tell = link.attached(&mut el).take_unsent().is_ok();
            link.watch(&mut el, Mask::READABLE);
            link.peer_writes(size);
            link.wait(&mut el, Mask::READABLE);
            unless_blocked(link.read(&mut el, first_read));
            // This input may be received while the backend learns that the socket is not watched.
            link.peer_writes(10);
            link.watch(&mut el, Mask::NONE);
            el.flush_interest().unwrap();
            let unread = link.attached(&mut el).unread();
            if unread == 0 && !must_tell {
                continue;
            }
            let end = link.input.read + unread;
            assert!(end <= link.input.written, "the unread bytes are miscounted");
            while link.input.read < end {
                let count = unless_blocked(link.read(&mut el, end - link.input.read));
                assert!(matches!(count, Some(1..)), "the unread bytes are miscounted");
            }
            assert_eq!(link.attached(&mut el).unread(), 0, "the unread bytes are miscounted");
            // Whatever was not counted must still be in the socket.
            let socket = el.remove(link.io).unwrap();
            link.peer().shutdown(std::net::Shutdown::Write).unwrap();
            assert_eq!(link.input.read_to_end(&socket), Ok(()));
            link.input.assert_whole();
        }
    });
}
