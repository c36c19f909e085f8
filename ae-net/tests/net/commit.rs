//! When output leaves: after the application's hooks, and before the loop is idle.

use std::cell::{Cell, RefCell};
use std::net::Shutdown;
use std::rc::Rc;

use ae_core::Turn;
use ae_net::{Conn, Net};
use socket2::SockRef;

use crate::rig::*;

suite! {
    nothing_leaves_before_the_hook, run_until_idle_sends_everything,
    small_messages_to_a_stalled_reader, small_messages_to_a_stalled_half_closed_reader,
    turns_that_do_not_wait_flush_though_nothing_is_watched,
}

fn nothing_leaves_before_the_hook(mut rig: Rig) {
    let (written, synced) = (Rc::new(Cell::new(0)), Rc::new(Cell::new(0)));
    let total = Rc::clone(&written);
    let write = Rc::new(move |el: &mut Loop, conn: Conn, len: usize| {
        total.set(total.get() + len);
        el.write(conn, vec![0; len]).unwrap();
    });
    let [on_data, on_drained, on_close] = [(); 3].map(|()| Rc::clone(&write));
    let service = recorder().marks(1, 8).pause_when_full(false).on_data(move |el, _, conn, _| {
        on_data(el, conn, 10);
        1
    });
    let (conn, peer) = rig.unix(service.on_drained(move |el, seen, conn| {
        if seen.first("drained") {
            on_drained(el, conn, 3);
        }
    }));
    let (other, other_peer) = rig.unix(recorder().on_close(move |el, seen, _, _| {
        seen.log.push("close");
        on_close(el, conn, 5);
    }));

    let heard = Rc::new(RefCell::new(Vec::new()));
    let (watcher, tally, safe) = (peer.try_clone().unwrap(), Rc::clone(&heard), Rc::clone(&synced));
    let check = Rc::new(move || {
        drain(&watcher, &mut tally.borrow_mut()).unwrap();
        assert!(tally.borrow().len() <= safe.get(), "output left before it was synced");
    });
    // These are added after the service's own hook.
    let (before, total) = (Rc::clone(&check), Rc::clone(&written));
    rig.el.before_sleep(move |_, _| {
        before();
        synced.set(total.get());
    });
    rig.el.after_sleep(move |_, _| check());

    say(&peer, b"?");
    rig.until(|seen| seen.count("drained") > 0);
    // This one ends inside the flush.
    rig.el.close(other).unwrap();
    drop(other_peer);
    rig.until(|seen| seen.count("close") > 0);
    // Requests now come in the same turns as room in the blocked socket.
    write(&mut rig.el, conn, 1 << 20);
    for _ in 0..20 {
        say(&peer, b"?");
        rig.step();
    }
    while heard.borrow().len() < 18 + (1 << 20) + 200 {
        rig.step();
    }
    assert_eq!(heard.borrow().len(), written.get());
}

fn run_until_idle_sends_everything(mut rig: Rig) {
    for (len, prefill) in [(5, false), (5, true), (2 << 20, false)] {
        let (conn, peer) = rig.unix(recorder());
        rig.el.pause(conn).unwrap();
        let mut expected = len;
        if prefill {
            let own = rig.el.socket(conn).unwrap();
            while let Ok(sent) = SockRef::from(&own).send(&[0; 1000]) {
                expected += sent;
            }
        }
        rig.el.write(conn, pattern(len)).unwrap();
        let reader = std::thread::spawn(move || {
            std::thread::sleep(ms(20));
            peer.set_nonblocking(false).unwrap();
            let mut heard = vec![0; expected];
            std::io::Read::read_exact(&mut &peer, &mut heard).unwrap();
            (heard, peer)
        });
        rig.el.run_until_idle(&mut rig.seen).unwrap();
        assert!(reader.join().unwrap().0.ends_with(&pattern(len)));
    }
}

/// Each message is flushed alone, so that batched sends fall short and fail.
fn stall(rig: &mut Rig, half_close: bool) {
    for (tcp, size) in [(true, 7001), (false, 7001), (true, 997), (false, 97)] {
        let service = recorder().on_end(|_, seen, _, _| seen.log.push("end"));
        let (conn, peer) = if tcp { rig.tcp(service) } else { rig.unix(service) };
        SockRef::from(&rig.el.socket(conn).unwrap()).set_send_buffer_size(8192).unwrap();
        if half_close {
            rig.seen.log.clear();
            peer.shutdown(Shutdown::Write).unwrap();
            rig.until(|seen| seen.count("end") == 1);
        }
        let (data, mut sent) = (pattern(LARGE), 0);
        while rig.el.queued(conn).unwrap() < 3 * size {
            rig.el.write(conn, &data[sent..sent + size]).unwrap();
            sent += size;
            rig.step();
        }
        rig.assert_rests();
        assert!(rig.hear(&peer, sent) == data[..sent]);
        rig.el.write(conn, b"last").unwrap();
        rig.el.close(conn).unwrap();
        assert_eq!(rig.hear_all(&peer), b"last");
        drop(peer);
        assert!(rig.reason().is_clean());
    }
}

fn small_messages_to_a_stalled_reader(mut rig: Rig) {
    stall(&mut rig, false);
}

fn small_messages_to_a_stalled_half_closed_reader(mut rig: Rig) {
    stall(&mut rig, true);
}

fn turns_that_do_not_wait_flush_though_nothing_is_watched(mut rig: Rig) {
    let (conn, peer) = rig.unix(recorder());
    rig.el.pause(conn).unwrap();
    rig.step();
    rig.el.write(conn, b"reply").unwrap();
    for _ in 0..5 {
        rig.el.turn(&mut rig.seen, Turn::FULL | Turn::DONT_WAIT).unwrap();
    }
    let mut heard = Vec::new();
    drain(&peer, &mut heard).unwrap();
    assert_eq!(heard, b"reply");
}
