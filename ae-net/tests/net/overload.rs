//! What a loop's connections may hold together, and that no kind of work uses up a shared thing.

use std::cell::Cell;
use std::io::{self, IoSlice, Read, Write};
use std::rc::Rc;

use ae_core::EventLoop;
use ae_net::sim::Network;
use ae_net::{Bytes, Filter, Net, Reason};
use ae_testkit::CountingAllocator;
use ae_testkit::sim::Sim;

use crate::link::*;
use crate::rig::*;

suite! {
    kept_input_costs_twice_its_size_at_most, the_largest_holders_go_and_a_small_client_stays,
    a_write_past_the_budget_is_never_allocated, a_lowered_budget_holds_from_the_next_turn;
    unfiltered: short_shared_messages_are_shared_by_slow_readers, replies_leave_before_a_bounded_number_of_handshakes,
    a_handshake_that_waits_its_turn_does_not_time_out, freed_memory_returns_to_the_system,
}

/// Keeps all input, and counts how much that is.
fn hoarder() -> Service {
    recorder().on_data(|_, seen, _, data| {
        seen.fed = data.len();
        0
    })
}

fn kept_input_costs_twice_its_size_at_most(rig: Rig) {
    for len in [1, 300, 4200, 8193, 16_385, 32_769, 70_000, 300_000, 5 << 20] {
        let mut rig = rig.fresh();
        let (_, peer) = rig.wide(Kind::Tcp, hoarder());
        rig.send_all(&peer, &pattern(len));
        rig.until(|seen| seen.fed == len);
        if len > 32 << 10 {
            rig.run_for(ms(450));
        }
        let used = rig.el.memory_in_use();
        assert!((len..=2 * len + 1024).contains(&used), "{len} bytes take {used}");
    }
}

fn the_largest_holders_go_and_a_small_client_stays(rig: Rig) {
    const BUDGET: usize = 3 << 20;
    rig.each_kind(|rig, kind| {
        rig.el.set_memory_budget(BUDGET);
        let (_, polite) = rig.link(kind, echo());
        let (modest, _unread) = rig.link(kind, recorder());
        rig.el.write(modest, pattern(200_000)).unwrap();
        let (_, sender) = rig.wide(kind, hoarder());
        rig.send_all(&sender, &pattern(1_500_000));
        rig.until(|seen| seen.fed == 1_500_000);
        let readers = [(); 3].map(|()| rig.link(kind, recorder()));
        for (conn, _) in &readers {
            rig.el.write_shared(*conn, Bytes::from(pattern(900_000))).unwrap();
            say(&polite, b"ping");
            assert_eq!(rig.hear(&polite, 4), b"ping");
            assert!(rig.el.memory_in_use() <= BUDGET, "{} bytes", rig.el.memory_in_use());
        }
        assert!(matches!(rig.seen.closed[..], [Reason::MemoryLimit]), "{:?}", rig.seen.closed);
        assert!(
            rig.el.queued(modest).is_ok() && readers.iter().all(|one| rig.el.queued(one.0).is_ok())
        );
    });
}

fn a_write_past_the_budget_is_never_allocated(mut rig: Rig) {
    rig.el.set_memory_budget(1 << 20);
    let ((conn, peer), data) = (rig.link(Kind::Tcp, recorder()), pattern(LARGE));
    rig.el.write(conn, b"a beginning").unwrap();
    let before = CountingAllocator::bytes_in_use();
    assert_eq!(rig.el.write(conn, &data).unwrap_err().kind(), io::ErrorKind::NotConnected);
    assert!(CountingAllocator::bytes_in_use() < before + (1 << 20));
    assert!(matches!(rig.reason(), Reason::MemoryLimit));
    assert_eq!(rig.hear_end(&peer).1, End::Reset);
}

fn a_lowered_budget_holds_from_the_next_turn(mut rig: Rig) {
    let (conn, _peer) = rig.link(Kind::Tcp, recorder());
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.settle();
    assert!(rig.el.memory_in_use() >= rig.el.queued(conn).unwrap());
    rig.el.set_memory_budget(1000);
    assert!(matches!(rig.reason(), Reason::MemoryLimit));
    assert_eq!(rig.el.memory_in_use(), 0);
}

fn short_shared_messages_are_shared_by_slow_readers(mut rig: Rig) {
    let members: Vec<_> = (0..100).map(|i| rig.link(KINDS[i % 2], recorder())).collect();
    let (all, before) = (Bytes::from(pattern(500_000)), CountingAllocator::bytes_in_use());
    for (index, message) in all.chunks(500).enumerate() {
        for (member, _) in &members {
            rig.el.write_shared(*member, all.slice_ref(message)).unwrap();
        }
        if index % 100 == 0 {
            rig.step();
        }
    }
    let grown = CountingAllocator::bytes_in_use() - before;
    assert!(grown < members.len() * all.len() / 5, "the heap grew by {grown} bytes");
    assert!(members[..2].iter().all(|(_, peer)| rig.hear(peer, all.len()) == all));
}

/// A filter that has only a handshake.
struct Handshake<F>(F);

impl<F: FnMut(&mut dyn Read) -> io::Result<()> + 'static> Filter for Handshake<F> {
    fn handshake(&mut self, socket: &mut dyn Read) -> io::Result<()> {
        (self.0)(socket)
    }

    fn read(&mut self, socket: &mut dyn Read, plain: &mut [u8]) -> io::Result<usize> {
        socket.read(plain)
    }

    fn write(&mut self, _: &[IoSlice<'_>]) -> io::Result<usize> {
        unreachable!("nothing is written")
    }

    fn has_output(&self) -> bool {
        false
    }

    fn flush(&mut self, _: &mut dyn Write) -> io::Result<()> {
        Ok(())
    }
}

/// Has 200 clients send their first message at once. Returns them, and the count of handshakes.
fn storm(rig: &mut Rig, service: Service) -> (Vec<socket2::Socket>, Rc<Cell<usize>>) {
    let count = Rc::new(Cell::new(0));
    let for_filter = Rc::clone(&count);
    let costly = move |socket: &mut dyn Read| {
        socket.read_exact(&mut [0])?;
        std::thread::sleep(ms(1));
        for_filter.update(|count| count + 1);
        Ok(())
    };
    let address = rig.listen(service.filter(move |_| Ok(Handshake(costly.clone()))));
    let crowd: Vec<_> = (0..200).map(|_| dial(&address)).collect();
    crowd.iter().for_each(|client| say(client, b"h"));
    (crowd, count)
}

fn replies_leave_before_a_bounded_number_of_handshakes(mut rig: Rig) {
    let (_, polite) = rig.link(Kind::Tcp, echo());
    let (_crowd, count) = storm(&mut rig, recorder());
    let mut round_trips = 0;
    while count.get() < 200 {
        say(&polite, b"ping");
        assert_eq!(rig.hear(&polite, 4), b"ping");
        round_trips += 1;
    }
    assert!(round_trips >= 20, "only {round_trips} requests were served beside 200 handshakes");
    rig.until(|seen| seen.count("open") == 201);
    rig.assert_rests();
}

fn a_handshake_that_waits_its_turn_does_not_time_out(mut rig: Rig) {
    let (_crowd, _) = storm(&mut rig, recorder().handshake_timeout(ms(50)));
    rig.until(|seen| seen.log.len() == 200);
    assert_eq!(rig.seen.count("open"), 200, "{:?}", rig.seen.closed.first());
}

/// The first steps take a second each, so they wait from 0 to 9 s. The bytes that end the handshakes
/// come after 11.2 s, which is too late for two.
#[test]
fn the_wait_behind_other_handshakes_is_added_to_the_timeout() {
    let (mut el, mut closed) = (EventLoop::<Vec<Reason>, Sim>::new().unwrap(), Vec::new());
    Network::install(&mut el, 0).set_delay(ms(0));
    let clock = el.backend().control().clone();
    let service = el
        .service()
        .filter(move |_| {
            let mut clock = Some(clock.clone());
            Ok(Handshake(move |socket: &mut dyn Read| {
                if clock.is_some() {
                    socket.read_exact(&mut [0])?;
                    clock.take().unwrap().advance(ms(1000));
                }
                socket.read_exact(&mut [0])
            }))
        })
        .on_close(|_, closed, _, reason| closed.push(reason))
        .handshake_timeout(ms(9500))
        .on_open(|el, _, conn| el.abort(conn).unwrap());
    let listener = el.listen("10.0.0.1:80", service).unwrap();
    for _ in 0..10 {
        let client = el.connect("10.0.0.1:80", el.service()).unwrap();
        _ = el.write(client, b"1").unwrap();
        el.call_after(ms(11_200), move |el, _| _ = el.write(client, b"2"));
    }
    el.call_after(ms(12_000), move |el, _| el.close_listener(listener).unwrap());
    el.run_until_idle(&mut closed).unwrap();
    let opened = closed.iter().filter(|why| matches!(why, Reason::Aborted)).count();
    assert_eq!((opened, closed.len()), (8, 10), "{closed:?}");
}

fn freed_memory_returns_to_the_system(mut rig: Rig) {
    let resident = || {
        Some(
            std::fs::read_to_string("/proc/self/statm")
                .ok()?
                .split(' ')
                .nth(1)?
                .parse::<usize>()
                .ok()?
                * 4096,
        )
    };
    if resident().is_none() {
        return test_support::skip(&rig.name, "the system does not report resident memory");
    }
    let links: Vec<_> = (0..300).map(|_| rig.link(Kind::Unix, recorder())).collect();
    let (data, before, mut pins) = (pattern(60_000), resident().unwrap(), Vec::new());
    for (conn, _) in &links {
        rig.el.write(*conn, &data).and_then(|_| rig.el.write(*conn, &data)).unwrap();
        // The program's own allocations lie between the blocks.
        pins.push(vec![1_u8; 2000]);
    }
    assert!(resident().unwrap() > before + (30 << 20));
    links.iter().for_each(|(conn, _)| rig.el.abort(*conn).unwrap());
    // Look at once, because Linux's khugepaged may later fill the gaps between the pins again.
    let has_returned = rig.within(scaled(ms(2000)), |_| resident().unwrap() < before + (6 << 20));
    assert!(has_returned, "{} bytes stay", resident().unwrap() - before);
}
