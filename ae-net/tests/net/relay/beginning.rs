//! The states and the callbacks in which a relay can begin, and those in which it is refused.

use std::io::ErrorKind;

use super::*;
use crate::ways::*;

suite! {
    kept_input_follows_what_was_written, from_on_data_after_a_header, from_on_end,
    from_on_end_with_kept_input, from_other_callbacks, while_both_are_connecting,
    a_proxy_that_connects_in_on_data, refusals,
}

/// Relays the first two connections that opened, and only once.
fn join(el: &mut Loop, seen: &mut Seen) {
    if seen.first("joined") {
        el.relay(seen.opened[0], seen.opened[1]).unwrap();
    }
}

fn kept_input_follows_what_was_written(rig: Rig) {
    rig.each_path(|rig, kind| {
        let keeper = leg().on_data(|_, seen, _, data| {
            seen.fed += usize::from(data.len() == 5000);
            0
        });
        let relay = Relay::apart(rig, [kind; 2], keeper.clone(), keeper);
        let data = pattern(PLENTY);
        say(&relay.left, &data[SOME..][..5000]);
        say(&relay.right, &data[10..][..5000]);
        rig.until(|seen| seen.fed == 2);
        rig.el.write(relay.a, &data[..10]).unwrap();
        Way::File.put(&mut rig.el, relay.b, &data[..SOME]).unwrap();
        join(&mut rig.el, &mut rig.seen);
        // No more input follows in this direction, so the call itself must pass on what was kept.
        assert!(rig.hear(&relay.left, 5010) == data[..5010]);
        assert!(rig.carry(&relay.left, &data[SOME + 5000..], &relay.right, PLENTY) == data);
        assert_eq!(relay.finish(rig), [PLENTY - SOME, 5000]);
    });
}

fn from_on_data_after_a_header(rig: Rig) {
    rig.each_path(|rig, kind| {
        for (len, swapped) in [(0, false), (10, true), (SOME, false), (SOME, true)] {
            rig.seen = Seen::default();
            let service = leg().on_data(move |el, seen, _, data| {
                assert!(seen.first("header") && data.starts_with(b"HEAD"));
                let (a, b) = (seen.opened[0], seen.opened[1]);
                if swapped { el.relay(b, a) } else { el.relay(a, b) }.unwrap();
                el.write(b, b"head").unwrap();
                4
            });
            let relay = Relay::apart(rig, [kind; 2], service, leg());
            let [sent, expected] =
                [b"HEAD", b"head"].map(|head| [head, &pattern(len)[..]].concat());
            assert!(rig.carry(&relay.left, &sent, &relay.right, len + 4) == expected);
            relay.assert_carries(rig, 100);
            assert_eq!(relay.finish(rig), [len + 100, 100]);
        }
    });
}

/// The end that came before the relay is passed on too, after `len` bytes that were kept.
fn begin_in_on_end(rig: &Rig, len: usize) {
    rig.each_path(|rig, kind| {
        let service = leg().on_data(|_, _, _, _| 0).on_end(|el, seen, _, _| join(el, seen));
        let relay = Relay::apart(rig, [kind; 2], service, leg());
        say(&relay.left, &pattern(len));
        relay.left.shutdown(Shutdown::Write).unwrap();
        rig.assert_whole(&relay.right, len);
        assert_eq!(rig.carry(&relay.right, b"reply", &relay.left, 5), b"reply");
        assert_eq!(relay.finish(rig), [len, 5]);
        assert_eq!(rig.seen.count("joined"), 1);
    });
}

fn from_on_end(rig: Rig) {
    begin_in_on_end(&rig, 0);
}

fn from_on_end_with_kept_input(rig: Rig) {
    begin_in_on_end(&rig, 100);
}

fn from_other_callbacks(rig: Rig) {
    rig.each_kind(|rig, kind| {
        for callback in ["on_open", "on_drained", "on_close", "timer"] {
            eprintln!("from {callback}");
            rig.seen = Seen::default();
            let second = match callback {
                "on_open" => leg().on_open(|el, seen, conn| {
                    seen.opened.push(conn);
                    join(el, seen);
                }),
                _ => leg().marks(1, 8).on_drained(|el, seen, _| join(el, seen)),
            };
            let relay = Relay::apart(rig, [kind; 2], leg(), second);
            match callback {
                "on_drained" => {
                    assert!(rig.el.write(relay.b, b"greeting").unwrap().is_full());
                    assert_eq!(rig.hear(&relay.right, 8), b"greeting");
                }
                "on_close" => drop(rig.unix(recorder().on_close(|el, seen, _, _| join(el, seen)))),
                "timer" => _ = rig.el.call_after(ms(1), join),
                _ => {}
            }
            while rig.seen.count("joined") == 0 {
                rig.step();
            }
            relay.assert_carries(rig, 50_000);
            assert_eq!(relay.finish(rig), [50_000; 2]);
        }
    });
}

/// A socket that no loop knows of and that listens, with its address.
fn server(kind: Kind) -> (Socket, Address, SocketFile) {
    let bound = bound(kind);
    bound.0.listen(8).unwrap();
    bound
}

fn accept(server: &Socket) -> Rc<Socket> {
    let peer = server.accept().unwrap().0;
    peer.set_nonblocking(true).unwrap();
    peer.into()
}

fn while_both_are_connecting(rig: Rig) {
    rig.each_path(|rig, kind| {
        let (server, address, _file) = server(kind);
        let [(a, left), (b, right)] =
            [(); 2].map(|()| (rig.el.connect(&address, leg()).unwrap(), accept(&server)));
        rig.el.relay(a, b).unwrap();
        let relay = Relay { a, b, left, right };
        relay.assert_carries(rig, SOME);
        assert_eq!(relay.finish(rig), [SOME; 2]);
        assert_eq!(rig.seen.log, ["open"; 2]);
    });
}

/// The client has sent everything and half-closed before the other connection is made.
fn a_proxy_that_connects_in_on_data(rig: Rig) {
    rig.each_path(|rig, kind| {
        let (server, address, _file) = server(kind);
        let service = leg().on_data(move |el, seen, conn, _| {
            assert!(seen.first("header"));
            let upstream = el.connect(&address, leg()).unwrap();
            el.relay(conn, upstream).unwrap();
            4
        });
        let (a, left) = rig.wide(kind, service);
        say(&left, &[b"HEAD", &pattern(5000)[..]].concat());
        left.shutdown(Shutdown::Write).unwrap();
        rig.until(|seen| seen.opened.len() == 2);
        let relay = Relay { a, b: rig.seen.opened[1], left: left.into(), right: accept(&server) };
        rig.assert_whole(&relay.right, 5000);
        assert!(rig.carry(&relay.right, &pattern(SOME), &relay.left, SOME) == pattern(SOME));
        assert_eq!(relay.finish(rig), [5000, SOME]);
    });
}

fn refusals(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let relay = rig.relay(kind);
        let [(free, peer), (closing, _peer), (gone, _)] = [(); 3].map(|()| rig.link(kind, echo()));
        rig.el.close(closing).unwrap();
        let (a, b) = (relay.a, relay.b);
        for (one, other) in [(free, free), (a, b), (a, free), (b, free), (closing, free)] {
            for outcome in [rig.el.relay(one, other), rig.el.relay(other, one)] {
                assert_eq!(outcome.unwrap_err().kind(), ErrorKind::InvalidInput);
            }
        }
        assert!(rig.reason().is_clean());
        assert!(rig.el.relay(free, gone).is_err() && rig.el.relay(gone, free).is_err());
        say(&peer, b"unharmed");
        assert_eq!(rig.hear(&peer, 8), b"unharmed");
        relay.assert_carries(rig, 100);
    });
}
