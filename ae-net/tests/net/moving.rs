//! Giving an open connection another service, or timeouts of its own.

use std::net::Shutdown;

use ae_net::{Net, Reason};

use crate::link::*;
use crate::rig::*;

suite! {
    the_next_service_gets_what_on_data_left, the_limits_are_those_of_the_new_service,
    the_timeouts_are_those_of_the_new_service, a_moved_connection_keeps_its_place_at_the_listener,
    a_timeout_for_the_first_bytes_does_not_cut_the_relay, a_timeout_is_set_for_one_connection,
}

/// Consumes `login`, answers it, and moves the connection to `next`.
fn login(next: Service) -> Service {
    recorder().on_close(|_, seen, _, _| seen.log.push("no login")).on_data(
        move |el, _, conn, data| {
            if !data.starts_with(b"login") {
                return 0;
            }
            el.write(conn, "ok ").and_then(|_| el.set_service(conn, next.clone())).unwrap();
            5
        },
    )
}

fn the_next_service_gets_what_on_data_left(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let next = echo().on_open(|el, _, conn| _ = el.write(conn, "welcome ").unwrap());
        let (_, peer) = rig.link(kind, login(next));
        say(&peer, b"loginrest");
        assert_eq!(rig.hear(&peer, 15), b"ok welcome rest");
        peer.shutdown(Shutdown::Write).unwrap();
        assert_eq!(rig.hear_all(&peer), b"");
        assert!(matches!(rig.reason(), Reason::PeerClosed));
        assert_eq!(rig.seen.log, ["open", "close"]);
    });
}

fn the_limits_are_those_of_the_new_service(mut rig: Rig) {
    let whole = recorder().on_data(|el, _, conn, data| match data.len() {
        ..SOME => 0,
        _ => el.write(conn, data).map(|_| data.len()).unwrap(),
    });
    let tight = login(whole).max_input(16).marks(8, 16).max_output(16);
    let (_, stranger) = rig.tcp(tight.clone());
    say(&stranger, &[b'x'; 100]);
    assert_eq!(rig.hear_end(&stranger).0, b"");

    let (conn, member) = rig.tcp(tight);
    rig.send_all(&member, &[b"login", &pattern(SOME)[..]].concat());
    assert!(rig.hear(&member, 3 + SOME) == [b"ok ", &pattern(SOME)[..]].concat());

    rig.el.set_service(conn, recorder().max_input(16).on_data(|_, _, _, _| 0)).unwrap();
    say(&member, &[b'x'; 100]);
    assert!(matches!(rig.reason(), Reason::InputLimit));
}

fn the_timeouts_are_those_of_the_new_service(mut rig: Rig) {
    let (conn, peer) = rig.tcp(recorder().idle_timeout(ms(30)).read_timeout(ms(30)));
    rig.el.set_service(conn, echo()).unwrap();
    rig.run_for(ms(120));
    say(&peer, b"alive");
    assert_eq!(rig.hear(&peer, 5), b"alive");
    rig.el.set_service(conn, recorder().read_timeout(ms(10))).unwrap();
    assert!(matches!(rig.reason(), Reason::ReadTimeout));
    assert_eq!(rig.hear_end(&peer).0, b"");
}

fn a_moved_connection_keeps_its_place_at_the_listener(mut rig: Rig) {
    let address = rig.listen(login(echo()).max_connections(1));
    for _ in 0..3 {
        let member = dial(&address);
        say(&member, b"login");
        assert_eq!(rig.hear(&member, 3), b"ok ");
        let extra = dial(&address);
        assert_eq!(rig.hear_end(&extra).0, b"");
        drop(member);
        assert!(matches!(rig.reason(), Reason::PeerClosed));
    }
}

fn a_timeout_for_the_first_bytes_does_not_cut_the_relay(mut rig: Rig) {
    let (server, origin) = rig.tcp(recorder());
    let tunnel = recorder().read_timeout(ms(50)).on_data(move |el, _, client, _| {
        el.set_timeouts(client, HOUR, None).and_then(|()| el.relay(client, server)).unwrap();
        0
    });
    // Both clients have connected, and one has spoken, before any timeout starts.
    let address = rig.listen(tunnel);
    let (client, silent) = (dial(&address), dial(&address));
    say(&client, b"get");
    assert_eq!(rig.hear(&origin, 3), b"get");
    assert!(matches!(rig.reason(), Reason::ReadTimeout));
    assert_eq!(rig.hear_end(&silent).0, b"");
    rig.run_for(ms(150));
    say(&origin, b"late");
    assert_eq!(rig.hear(&client, 4), b"late");
    assert!(rig.seen.closed.is_empty());
}

fn a_timeout_is_set_for_one_connection(mut rig: Rig) {
    let address = rig.listen(echo());
    let hasty = dial(&address);
    rig.until(|seen| seen.opened.len() == 1);
    let (conn, earlier) = (rig.seen.opened[0], dial(&address));
    rig.until(|seen| seen.opened.len() == 2);
    rig.el.set_timeouts(conn, ms(10), None).unwrap();
    let later = dial(&address);
    assert!(matches!(rig.reason(), Reason::IdleTimeout));
    assert_eq!(rig.hear_end(&hasty).0, b"");
    rig.el.set_timeouts(conn, None, None).unwrap_err();
    rig.run_for(ms(60));
    for peer in [earlier, later] {
        say(&peer, b"alive");
        assert_eq!(rig.hear(&peer, 5), b"alive");
    }
}
