//! Nested turns and panics inside callbacks.

use std::net::Shutdown;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use ae_core::Turn;
use ae_net::{Net, Reason};

use crate::rig::*;

suite! {
    every_callback_may_nest, every_callback_may_panic, a_nested_turn_serves_others_and_keeps_order,
    shutdown_is_done_after_nested_closes, a_nested_turn_in_on_open_sends_a_large_greeting,
}

fn nest(el: &mut Loop, seen: &mut Seen) {
    assert!(turn_for_a_while(el, seen, ms(10)) < 60, "a nested turn spins");
}

/// Three clients at once go through every callback, and the first call of each is disturbed.
fn disturb(mut rig: Rig, how: fn(&mut Loop, &mut Seen)) -> usize {
    let note = move |el: &mut Loop, seen: &mut Seen, entry| {
        if seen.first(entry) {
            how(el, seen);
        }
    };
    let service = Service::default()
        .marks(1, 3)
        .max_connections(3)
        .on_open(move |el, seen, _| note(el, seen, "open"))
        .on_data(move |el, seen, conn, data| {
            if data[0] == b'b' {
                note(el, seen, "data");
            }
            el.write(conn, &data[..1]).unwrap();
            1
        })
        .on_drained(move |el, seen, _| note(el, seen, "drained"))
        .on_end(move |el, seen, conn, _| {
            el.call_after(ms(30), move |el, _| el.close(conn).unwrap());
            note(el, seen, "end");
        })
        .on_close(move |el, seen, _, reason| {
            seen.closed.push(reason);
            note(el, seen, "close");
        })
        .on_accept_error(move |el, seen, _, _| note(el, seen, "refused"));
    let address = rig.listen(service);
    let peers = [(); 4].map(|()| dial(&address));
    let mut panics = 0;
    let mut until = |rig: &mut Rig, entry, count| {
        while let Err(panic) =
            catch_unwind(AssertUnwindSafe(|| rig.until(|seen| seen.count(entry) >= count)))
        {
            assert!(panic.is::<()>());
            panics += 1;
        }
    };
    until(&mut rig, "refused", 1);
    for peer in &peers[..3] {
        say(peer, b"abcdefgh");
        peer.shutdown(Shutdown::Write).unwrap();
    }
    until(&mut rig, "close", 3);
    for peer in &peers[..3] {
        assert_eq!(rig.hear_all(peer), b"abcdefgh");
    }
    assert_eq!(["open", "end", "close"].map(|entry| rig.seen.count(entry)), [3; 3]);
    assert!(rig.seen.closed.iter().all(Reason::is_clean));
    panics
}

fn every_callback_may_nest(rig: Rig) {
    assert_eq!(disturb(rig, nest), 0);
}

fn every_callback_may_panic(rig: Rig) {
    assert_eq!(disturb(rig, |_, _| resume_unwind(Box::new(()))), 6);
}

fn a_nested_turn_serves_others_and_keeps_order(mut rig: Rig) {
    let (_, other) = rig.unix(echo());
    let own = std::rc::Rc::new(std::cell::OnceCell::new());
    let talker = own.clone();
    let (_, peer) = rig.unix(recorder().on_data(move |el, seen, _, data| {
        if seen.first("data") {
            say(talker.get().unwrap(), b"second");
            say(&other, b"other");
            let mut heard = Vec::new();
            while heard != b"other" {
                nest(el, seen);
                drain(&other, &mut heard).unwrap();
            }
            assert_eq!(seen.count("data"), 1);
        }
        seen.input.extend_from_slice(data);
        data.len()
    }));
    say(own.get_or_init(|| peer), b"first ");
    rig.until(|seen| seen.input.len() >= 12);
    assert_eq!(rig.seen.input, b"first second");
}

fn shutdown_is_done_after_nested_closes(mut rig: Rig) {
    let service = recorder().on_close(|el, seen, _, _| {
        if seen.first("close") {
            nest(el, seen);
        }
    });
    let _pairs = [(); 3].map(|()| rig.unix(service.clone()));
    rig.el.shutdown(ms(1), |_, seen| seen.log.push("done"));
    rig.el.run_until_idle(&mut rig.seen).unwrap();
    assert_eq!(rig.seen.log[3..], ["close", "close", "close", "done"]);
}

fn a_nested_turn_in_on_open_sends_a_large_greeting(mut rig: Rig) {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    let reader = std::thread::spawn(move || {
        let mut peer = listener.accept().unwrap().0;
        std::thread::sleep(ms(30));
        std::io::copy(&mut peer, &mut std::io::sink()).unwrap()
    });
    let service = recorder().on_open(|el, seen, conn| {
        el.write(conn, pattern(LARGE)).unwrap();
        el.close(conn).unwrap();
        while el.connection_count() > 0 {
            el.call_after(ms(5), |_, _| {});
            el.turn(seen, Turn::FULL).unwrap();
        }
    });
    rig.el.connect(address, service.close_timeout(HOUR)).unwrap();
    assert!(matches!(rig.reason(), Reason::Closed));
    assert_eq!(reader.join().unwrap(), LARGE as u64);
}
