//! Connections that stay through a shutdown until the clients are done.

use std::io::ErrorKind::ConnectionAborted;
use std::net::{SocketAddr, TcpListener};
use std::time::Duration;

use ae_net::{Net, Reason};
use socket2::Socket;

use crate::link::*;
use crate::rig::*;

suite! {
    an_upstream_is_connected_during_the_grace_period, a_pooled_connection_outlasts_the_last_on_close,
    the_grace_period_ends_them_all, without_clients_they_close_at_once,
}

fn upstream() -> Service {
    recorder().outlasts_clients(true)
}

/// A service whose connections stay in a shutdown until they are closed.
fn busy() -> Service {
    recorder().on_shutdown(|_, _, _| {})
}

fn shut_down(rig: &mut Rig, grace: Duration) {
    rig.el.shutdown(grace, |_, seen| seen.log.push("done"));
}

fn an_upstream_is_connected_during_the_grace_period(mut rig: Rig) {
    let database = TcpListener::bind(SocketAddr::from(LOCAL)).unwrap();
    let address = database.local_addr().unwrap();
    let (client, peer) = rig.tcp(busy());
    shut_down(&mut rig, HOUR);
    rig.settle();
    assert_eq!(rig.el.connect(address, recorder()).unwrap_err().kind(), ConnectionAborted);
    assert_eq!(rig.el.listen(LOCAL, upstream()).unwrap_err().kind(), ConnectionAborted);
    let refusal = rig.el.adopt_listener(database.try_clone().unwrap(), upstream()).unwrap_err();
    assert_eq!(refusal.kind(), ConnectionAborted);

    let answers = upstream().on_data(move |el, _, _, data| {
        el.write(client, data).and_then(|_| el.close(client)).unwrap();
        data.len()
    });
    let conn = rig.el.connect(address, answers).unwrap();
    rig.el.write(conn, "query").unwrap();
    let server = Socket::from(database.accept().unwrap().0);
    server.set_nonblocking(true).unwrap();
    assert_eq!(rig.hear(&server, 5), b"query");
    say(&server, b"!");
    assert_eq!(rig.hear_all(&peer), b"!");
    drop(peer);
    assert_eq!(rig.hear_all(&server), b"");
    assert_eq!(rig.el.connect(address, upstream()).unwrap_err().kind(), ConnectionAborted);
    drop(server);
    rig.until(|seen| seen.count("done") == 1);
    assert!(rig.seen.closed.len() == 2 && rig.seen.closed.iter().all(Reason::is_clean));
}

fn a_pooled_connection_outlasts_the_last_on_close(rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (pooled, server) = rig.link(kind, upstream());
        let logs_out = busy().on_close(move |el, _, _, _| _ = el.write(pooled, "bye").unwrap());
        let (first, last) = (rig.link(kind, logs_out.clone()), rig.link(kind, logs_out));
        shut_down(rig, HOUR);
        drop(first);
        assert_eq!(rig.hear(&server, 3), b"bye");
        rig.settle();
        assert_eq!(take(&server, &mut Vec::new()), None);
        rig.el.abort(last.0).unwrap();
        assert_eq!(rig.hear_end(&server), (b"bye".to_vec(), End::Normal));
        drop(server);
        assert!(matches!(rig.reason(), Reason::Shutdown));
        rig.until(|seen| seen.count("done") == 1);
    });
}

fn the_grace_period_ends_them_all(mut rig: Rig) {
    let (_, client) = rig.link(Kind::Tcp, busy());
    let (_, idle) = rig.link(Kind::Tcp, upstream());
    let (conn, stalled) = rig.link(Kind::Tcp, upstream());
    rig.el.write(conn, pattern(PLENTY)).unwrap();
    shut_down(&mut rig, ms(30));
    rig.until(|seen| seen.count("done") == 1);
    assert!(rig.seen.log.ends_with(&["close", "close", "close", "done"]), "{:?}", rig.seen.log);
    assert_eq!((take_all(&client).0, take_all(&idle).0), (Vec::new(), Vec::new()));
    assert_eq!(take_all(&stalled).1, End::Reset);
}

/// The second round shows that a shutdown leaves nothing behind.
fn without_clients_they_close_at_once(mut rig: Rig) {
    for round in 1..=2 {
        let (conn, server) = rig.tcp(upstream());
        rig.el.write(conn, pattern(100)).unwrap();
        shut_down(&mut rig, HOUR);
        rig.assert_whole(&server, 100);
        drop(server);
        rig.until(|seen| seen.count("done") == round);
        assert!(matches!(rig.reason(), Reason::Shutdown));
    }
}
