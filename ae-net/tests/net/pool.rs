//! The loop's pool of blocks: it spares a busy loop the allocator, and an idle loop gives it back.

use std::io::Read;

use ae_core::Turn;
use ae_net::Net;
use ae_testkit::CountingAllocator;
use socket2::Socket;

use crate::link::*;
use crate::rig::*;

suite! {
    a_warm_echo_allocates_nothing, a_warm_echo_of_whole_messages_allocates_nothing,
    forwarded_input_costs_about_its_size;
    unfiltered: the_pool_is_bounded_and_given_back,
}

/// Sends `message` and reads it back into `reply`, with no allocation of its own.
fn round_trip(rig: &mut Rig, mut peer: &Socket, message: &[u8], reply: &mut [u8]) {
    let (mut sent, mut heard) = (0, 0);
    while heard < message.len() {
        if sent < message.len() {
            sent += stuff(peer, &message[sent..]);
        }
        rig.el.turn(&mut rig.seen, Turn::FULL | Turn::DONT_WAIT).unwrap();
        heard += peer.read(&mut reply[heard..]).unwrap_or(0);
    }
    assert!(reply == message);
}

/// The kernel decides how a message is cut up, so it may take a few series to meet the worst case.
fn assert_warms_up(rig: &Rig, service: fn(usize) -> Service) {
    rig.each_kind(|rig, kind| {
        for len in [64, 24_000, 400_000] {
            let (_, peer) = rig.wide(kind, service(len));
            let (message, mut reply) = (pattern(len), vec![0; len]);
            let (mut counts, start) = (Vec::new(), rig.el.now());
            while counts.last() != Some(&0) {
                // The pool gives back a block that has not been needed for 400 ms.
                if counts.len() == 8 && rig.el.now() - start > 8 * ms(400) {
                    return test_support::skip(
                        &rig.name,
                        "a series takes longer than the pool keeps a block",
                    );
                }
                assert!(
                    counts.len() < 8,
                    "at {len} bytes, series of 40 allocated {counts:?} times"
                );
                let before = CountingAllocator::allocations();
                (0..40).for_each(|_| round_trip(rig, &peer, &message, &mut reply));
                counts.push(CountingAllocator::allocations() - before);
            }
        }
    });
}

fn a_warm_echo_allocates_nothing(rig: Rig) {
    assert_warms_up(&rig, |_| echo());
}

/// The input is kept until the message is complete, as a server with a protocol does.
fn a_warm_echo_of_whole_messages_allocates_nothing(rig: Rig) {
    assert_warms_up(&rig, |len| {
        recorder().on_data(move |el, _, conn, data| {
            data.get(..len).map_or(0, |message| el.write(conn, message).map(|_| len).unwrap())
        })
    });
}

fn the_pool_is_bounded_and_given_back(mut rig: Rig) {
    const LEN: usize = 2 << 20;
    let service = recorder().on_data(|el, _, conn, data| {
        data.get(..LEN).map_or(0, |message| el.write(conn, message).map(|_| LEN).unwrap())
    });
    let links: Vec<_> = (0..24).map(|i| rig.wide(KINDS[i % 2], service.clone())).collect();
    let (message, mut reply) = (pattern(LEN), vec![0; LEN]);
    let before = CountingAllocator::bytes_in_use();
    let grown = || CountingAllocator::bytes_in_use().saturating_sub(before);
    round_trip(&mut rig, &links[0].1, &message, &mut reply);
    for (conn, _) in &links {
        rig.el.write(*conn, &message).unwrap();
    }
    assert!(grown() >= 24 * LEN);
    for (_, peer) in &links {
        let mut heard = 0;
        while heard < LEN {
            rig.turn_for(peer, ae_core::Mask::READABLE);
            heard += (&*peer).read(&mut reply[heard..]).unwrap_or(0);
        }
        assert!(reply == message);
    }
    assert!(grown() <= 34 << 20, "{} bytes are kept", grown());
    // What may stay is the one buffer that all connections read into.
    rig.idle_until(|| grown() < 512 << 10);
    rig.assert_rests();
    round_trip(&mut rig, &links[1].1, &message, &mut reply);
}

/// A part of each large message is written to a reader that has stalled. The queue may share the
/// blocks that the input came in, but `max_output` has to bound what it keeps of them.
fn forwarded_input_costs_about_its_size(rig: Rig) {
    const LEN: usize = 600_000;
    const MAX_OUTPUT: usize = 1 << 20;
    let message = pattern(LEN);
    rig.each_kind(|rig, kind| {
        let (sink, reader) = rig.link(kind, recorder().max_output(MAX_OUTPUT));
        let service = recorder().on_data(move |el, seen, _, data| {
            data.get(..LEN).map_or(0, |message| {
                el.write(sink, &message[..33_000]).unwrap();
                seen.fed += 1;
                LEN
            })
        });
        let (_, peer) = rig.wide(kind, service);
        let before = CountingAllocator::bytes_in_use();
        for count in 1..=30 {
            rig.send_all(&peer, &message);
            rig.until(|seen| seen.fed == count);
        }
        let grown = CountingAllocator::bytes_in_use() - before;
        assert!(grown < 8 * MAX_OUTPUT, "{grown} bytes are held for less than {MAX_OUTPUT}");
        assert!(rig.hear(&reader, 30 * 33_000) == message[..33_000].repeat(30));
    });
}
