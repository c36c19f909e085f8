//! Finishing replies within the grace period of a shutdown.

use std::net::Shutdown;

use ae_net::{Net, Reason};

use crate::link::*;
use crate::rig::*;

suite! {
    the_service_goes_on_until_it_closes, a_fed_reply_goes_on_without_the_callback,
    a_fed_reply_goes_on_with_the_callback, input_is_discarded_without_the_callback,
    the_callback_comes_after_on_open, the_callback_is_not_called_inside_shutdown,
    a_second_shutdown_does_not_call_it_again, a_closing_connection_is_not_told,
    a_connection_whose_input_has_ended_is_told, a_peer_that_leaves_ends_the_wait,
    an_abort_in_the_callback_is_an_abort, a_panic_in_the_callback_skips_nobody,
}

fn told(service: Service) -> Service {
    service.on_shutdown(|_, seen, _| seen.log.push("shutdown"))
}

fn shut_down(rig: &mut Rig) {
    rig.el.shutdown(HOUR, |_, seen| seen.log.push("done"));
}

#[track_caller]
fn assert_done(rig: &mut Rig, log: &[&str]) {
    rig.until(|seen| seen.count("done") > 0);
    assert_eq!(rig.seen.log, log);
}

fn the_service_goes_on_until_it_closes(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, told(echo()));
        shut_down(rig);
        assert_eq!(rig.seen.log, ["open"]);
        rig.until(|seen| seen.count("shutdown") > 0);
        say(&peer, b"one more");
        assert_eq!(rig.hear(&peer, 8), b"one more");
        rig.el.write(conn, pattern(PLENTY)).and_then(|_| rig.el.close(conn)).unwrap();
        rig.assert_whole(&peer, PLENTY);
        drop(peer);
        assert_done(rig, &["open", "shutdown", "close", "done"]);
        assert!(matches!(rig.reason(), Reason::Shutdown));
    });
}

fn assert_download_survives(rig: &Rig, service: &Service) {
    rig.each_kind(|rig, kind| {
        let (_, peer) = rig.link(kind, service.clone());
        say(&peer, b"?");
        rig.until(|seen| seen.fed > 0);
        shut_down(rig);
        rig.assert_whole(&peer, PLENTY);
        drop(peer);
        assert!(matches!(rig.reason(), Reason::Shutdown));
        assert_eq!(rig.seen.unsent, [0]);
    });
}

fn a_fed_reply_goes_on_without_the_callback(rig: Rig) {
    assert_download_survives(&rig, &download(|el, conn| el.close(conn).unwrap()));
    assert_download_survives(&rig, &download(|_, _| {}));
    assert_download_survives(&rig, &download(|_, _| {}).marks(0, 1));
}

fn a_fed_reply_goes_on_with_the_callback(rig: Rig) {
    assert_download_survives(&rig, &told(download(|el, conn| el.close(conn).unwrap())));
}

fn input_is_discarded_without_the_callback(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (_, peer) = rig.link(kind, download(|_, _| {}).pause_when_full(false));
        say(&peer, b"?");
        rig.until(|seen| seen.fed > 0);
        shut_down(rig);
        rig.send_all(&peer, &pattern(PLENTY));
        rig.assert_whole(&peer, PLENTY);
        assert_eq!(rig.seen.input, b"?");
    });
}

fn the_callback_comes_after_on_open(rig: Rig) {
    let service = recorder().linger(ms(1)).on_shutdown(|el, seen, conn| {
        seen.log.push("shutdown");
        el.write(conn, pattern(10)).and_then(|_| el.close(conn)).unwrap();
    });
    rig.each_kind(|rig, kind| {
        let (own, peer) = kind.pair();
        rig.el.adopt(own, service.clone()).unwrap();
        shut_down(rig);
        assert_done(rig, &["open", "shutdown", "close", "done"]);
        assert_eq!(take_all(&peer), (pattern(10), End::Normal));
    });
    let (mut rig, server) = (rig, std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    rig.el.connect(server.local_addr().unwrap(), service).unwrap();
    shut_down(&mut rig);
    assert_done(&mut rig, &["open", "shutdown", "close", "done"]);
    assert_eq!(take_all(&server.accept().unwrap().0.into()), (pattern(10), End::Normal));
}

fn the_callback_is_not_called_inside_shutdown(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = told(recorder()).on_data(|el, seen, _, data| {
            el.shutdown(ms(20), |_, seen| seen.log.push("done"));
            seen.log.push("returned");
            data.len()
        });
        let (_, peer) = rig.link(kind, service);
        say(&peer, b"!");
        assert_done(rig, &["open", "returned", "shutdown", "close", "done"]);
        assert!(matches!(rig.reason(), Reason::CloseTimeout));
        assert_eq!(take_all(&peer).1, kind.cut());
    });
}

fn a_second_shutdown_does_not_call_it_again(mut rig: Rig) {
    let _link = rig.link(Kind::Tcp, told(recorder()));
    shut_down(&mut rig);
    rig.settle();
    rig.el.shutdown(ms(5), |_, seen| seen.log.push("done"));
    rig.until(|seen| seen.count("done") == 2);
    assert_eq!(rig.seen.log, ["open", "shutdown", "close", "done", "done"]);
}

fn a_closing_connection_is_not_told(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = rig.link(kind, told(recorder()));
        rig.el.write(conn, pattern(SOME)).and_then(|_| rig.el.close(conn)).unwrap();
        shut_down(rig);
        rig.assert_whole(&peer, SOME);
        drop(peer);
        assert_done(rig, &["open", "close", "done"]);
        assert!(matches!(rig.reason(), Reason::Closed));
    });
}

fn a_connection_whose_input_has_ended_is_told(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let service = recorder().close_on_end(false).on_shutdown(|el, _, conn| {
            el.write(conn, pattern(SOME)).and_then(|_| el.close(conn)).unwrap();
        });
        let (_, peer) = rig.link(kind, service);
        peer.shutdown(Shutdown::Write).unwrap();
        rig.settle();
        shut_down(rig);
        rig.assert_whole(&peer, SOME);
        assert!(matches!(rig.reason(), Reason::Shutdown));
    });
}

fn a_peer_that_leaves_ends_the_wait(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (_, peer) = rig.link(kind, told(recorder()));
        shut_down(rig);
        rig.until(|seen| seen.count("shutdown") > 0);
        drop(peer);
        assert_done(rig, &["open", "shutdown", "close", "done"]);
        assert!(rig.reason().is_clean());
    });
}

fn an_abort_in_the_callback_is_an_abort(mut rig: Rig) {
    let service = recorder().on_shutdown(|el, seen, _| {
        seen.log.push("shutdown");
        seen.opened.iter().for_each(|&conn| el.abort(conn).unwrap());
    });
    let _links = KINDS.map(|kind| rig.link(kind, service.clone()));
    shut_down(&mut rig);
    assert_done(&mut rig, &["open", "open", "shutdown", "close", "close", "done"]);
    assert!(matches!(rig.seen.closed[..], [Reason::Aborted, Reason::Aborted]));
}

fn a_panic_in_the_callback_skips_nobody(mut rig: Rig) {
    let service = recorder().linger(ms(1)).on_shutdown(|el, seen, conn| {
        el.close(conn).unwrap();
        assert!(!seen.first("shutdown"), "on purpose");
    });
    let _links = KINDS.map(|kind| rig.link(kind, service.clone()));
    shut_down(&mut rig);
    let wait = std::panic::AssertUnwindSafe(|| rig.until(|seen| seen.count("done") > 0));
    std::panic::catch_unwind(wait).unwrap_err();
    rig.until(|seen| seen.count("done") > 0);
    assert_eq!((rig.seen.count("shutdown"), rig.seen.count("close")), (2, 2));
}
