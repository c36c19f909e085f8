//! Opening, reading and writing, and keys.

use std::io::ErrorKind;
use std::net::{Ipv6Addr, Shutdown, TcpListener};
use std::os::fd::AsRawFd;

use ae_core::Mask;
use ae_net::{Address, Flow, Net, Reason};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use test_support::skip;

use crate::rig::*;
use crate::variants::backend;

suite! {
    tcp_v4, tcp_v6, unix, completions_are_used_where_offered, callbacks_come_in_order,
    unconsumed_input_is_kept, timers_and_other_connections_write, connect_is_refused,
    a_reset_just_after_connecting_is_an_error, stale_keys_reach_nobody, bad_input_is_refused,
    clones_of_a_service_keep_their_differences, a_live_socket_file_is_left_alone,
}

fn round_trip(rig: &mut Rig, address: Address) {
    let listener = rig.el.listen(address, echo()).unwrap();
    let address = rig.el.listener_address(listener).unwrap();
    let conn = rig.el.connect(&address, recorder().pause_when_full(false)).unwrap();
    let data = pattern(1 << 20);
    rig.el.write(conn, &data).unwrap();
    rig.until(|seen| seen.opened.len() == 2);
    assert_eq!(rig.el.peer_address(conn).unwrap(), address);
    rig.el.close_write(conn).unwrap();
    rig.until(|seen| seen.closed.len() == 2);
    assert!(rig.seen.input == data);
    assert!(matches!(rig.seen.closed[..], [Reason::PeerClosed, Reason::PeerClosed]));
    assert_eq!((rig.el.connection_count(), rig.el.io_count()), (0, 1));
}

fn tcp_v4(mut rig: Rig) {
    round_trip(&mut rig, LOCAL.into());
}

fn tcp_v6(mut rig: Rig) {
    match TcpListener::bind((Ipv6Addr::LOCALHOST, 0)) {
        Ok(_) => round_trip(&mut rig, (Ipv6Addr::LOCALHOST, 0).into()),
        Err(error) => skip(&rig.name, format!("no IPv6 loopback: {error}")),
    }
}

fn unix(mut rig: Rig) {
    let path = std::env::temp_dir().join(format!("ae-net-{}.sock", std::process::id()));
    let abandoned = rig.el.listen(&*path, echo()).unwrap();
    rig.el.close_listener(abandoned).unwrap();
    round_trip(&mut rig, path.clone().into());
    assert_eq!(rig.el.listen(&*path, echo()).unwrap_err().kind(), ErrorKind::AddrInUse);
    std::fs::remove_file(path).unwrap();
}

fn a_live_socket_file_is_left_alone(mut rig: Rig) {
    let path = std::env::temp_dir().join(format!("ae-net-{}.live", std::process::id()));
    let starting = Socket::new(Domain::UNIX, Type::STREAM, None).unwrap();
    starting.bind(&SockAddr::unix(&path).unwrap()).unwrap();
    assert_eq!(rig.el.listen(&*path, echo()).unwrap_err().kind(), ErrorKind::AddrInUse);
    starting.listen(1).unwrap();
    assert_eq!(rig.el.listen(&*path, echo()).unwrap_err().kind(), ErrorKind::AddrInUse);
    assert_eq!(ae_core::wait(&starting, Mask::READABLE, Some(ms(0))).unwrap(), Mask::NONE);
    std::fs::remove_file(path).unwrap();
}

/// With completions, input has left the socket when the poll returns, and output has not reached it
/// when the poll starts.
fn completions_are_used_where_offered(mut rig: Rig) {
    let expected = matches!(rig.variant, "uring" | "uring_starved");
    if expected && backend(rig.variant).unwrap().completions().is_none() {
        let release = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap();
        let version: Vec<u32> = release.split('.').map_while(|n| n.parse().ok()).collect();
        assert!(version < vec![6, 1], "no completions on Linux {release}");
        return skip(&rig.name, "completions need Linux 6.1");
    }
    let (conn, peer) = rig.unix(echo());
    say(&peer, b"ping");
    let hook = rig.el.after_sleep(move |el, seen| {
        let socket = el.socket(conn).unwrap();
        let ready = ae_core::wait(socket, Mask::READABLE, Some(ms(0))).unwrap();
        seen.log.push(if ready.is_empty() { "taken" } else { "left" });
    });
    rig.turn();
    rig.el.remove_hook(hook).unwrap();
    let watcher = peer.try_clone().unwrap();
    rig.el.last_before_sleep(move |_, seen| {
        let ready = ae_core::wait(&watcher, Mask::READABLE, Some(ms(0))).unwrap();
        seen.log.push(if ready.is_empty() { "batched" } else { "sent" });
    });
    rig.step();
    assert_eq!(rig.seen.log[1..], if expected { ["taken", "batched"] } else { ["left", "sent"] });
    assert_eq!(rig.hear(&peer, 4), b"ping");
}

fn callbacks_come_in_order(mut rig: Rig) {
    let service = recorder().marks(1, 4).on_drained(|_, seen, _| seen.log.push("drained"));
    let (conn, peer) = rig.tcp(service.on_end(|_, seen, _, _| seen.log.push("end")));
    say(&peer, b"x");
    rig.until(|seen| seen.count("data") == 1);
    assert_eq!(rig.el.write(conn, b"abc").unwrap(), Flow::Open);
    assert_eq!(rig.el.write(conn, b"d").unwrap(), Flow::Full);
    rig.until(|seen| seen.count("drained") == 1);
    peer.shutdown(Shutdown::Write).unwrap();
    rig.until(|seen| seen.count("end") == 1);
    rig.assert_rests();
    rig.el.close(conn).unwrap();
    assert_eq!(rig.seen.count("close"), 0);
    assert!(matches!(rig.reason(), Reason::Closed));
    assert_eq!(rig.seen.log, ["open", "data", "drained", "end", "close"]);
    assert_eq!(rig.hear_all(&peer), b"abcd");
}

fn unconsumed_input_is_kept(mut rig: Rig) {
    let (_, peer) = rig.unix(recorder().on_data(|_, seen, _, data| {
        seen.input.extend([data, b"|"].concat());
        data.iter().position(|&byte| byte == b';').map_or(0, |end| end + 1)
    }));
    for part in ["a;b", "c", ";d;"] {
        say(&peer, part.as_bytes());
        rig.turn();
    }
    rig.assert_rests();
    assert_eq!(rig.seen.input, b"a;b|b|bc|bc;d;|d;|");
}

fn timers_and_other_connections_write(mut rig: Rig) {
    let (target, listener) = rig.tcp(recorder());
    let (_, talker) = rig.tcp(recorder().on_data(move |el, _, _, data| {
        el.write(target, data).unwrap();
        usize::MAX
    }));
    say(&talker, b"relayed");
    assert_eq!(rig.hear(&listener, 7), b"relayed");
    rig.el.call_after(ms(2), move |el, _| _ = el.write(target, b"timed").unwrap());
    assert_eq!(rig.hear(&listener, 5), b"timed");
}

fn connect_is_refused(mut rig: Rig) {
    // The port stays ours through the connection that was accepted on it.
    let (conn, _peer) = rig.tcp(recorder());
    let address = rig.el.local_address(conn).unwrap();
    let missing = std::env::temp_dir().join(format!("ae-net-{}.missing", std::process::id()));
    for (address, kind) in
        [(address, ErrorKind::ConnectionRefused), (missing.into(), ErrorKind::NotFound)]
    {
        let conn = rig.el.connect(address, recorder()).unwrap();
        _ = rig.el.write(conn, b"lost");
        assert!(matches!(rig.reason(), Reason::ConnectFailed(e) if e.kind() == kind));
    }
    assert_eq!(rig.seen.log, ["open", "close", "close"]);
}

fn a_reset_just_after_connecting_is_an_error(mut rig: Rig) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    rig.el.connect(listener.local_addr().unwrap(), recorder()).unwrap();
    let peer = Socket::from(listener.accept().unwrap().0);
    say(&peer, b"part");
    reset(peer);
    let reason = rig.reason();
    assert!(matches!(&reason, Reason::Error(e) if e.kind() == ErrorKind::ConnectionReset));
}

fn stale_keys_reach_nobody(mut rig: Rig) {
    let (old, peer) = rig.unix(recorder());
    let fd = rig.el.socket(old).unwrap().as_raw_fd();
    say(&peer, b"old input");
    rig.el.write(old, b"old output").unwrap();
    rig.el.abort(old).unwrap();
    let (new, peer) = rig.unix(echo());
    assert_eq!(rig.el.socket(new).unwrap().as_raw_fd(), fd);
    let mut other = Loop::with_backend(backend(rig.variant).unwrap());
    for (el, key) in [(&mut rig.el, old), (&mut other, new)] {
        let results = [
            el.write(key, b"stale").map(drop),
            el.pause(key),
            el.resume(key),
            el.close_write(key),
            el.close(key),
            el.abort(key),
            el.queued(key).map(drop),
            el.peer_address(key).map(drop),
            el.socket(key).map(drop),
        ];
        for result in results {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::NotConnected);
        }
    }
    say(&peer, b"new");
    assert_eq!(rig.hear(&peer, 3), b"new");
    let listener = rig.el.listen(LOCAL, echo()).unwrap();
    rig.el.close_listener(listener).unwrap();
    rig.listen(echo());
    assert!(rig.el.close_listener(listener).is_err());
}

fn clones_of_a_service_keep_their_differences(mut rig: Rig) {
    let service = recorder();
    let (_, _plain) = rig.unix(service.clone());
    let (small, _peer) = rig.unix(service.clone().marks(0, 1).max_output(1));
    let (_, _other) = rig.unix(service.on_open(|_, seen, _| seen.log.push("other")));
    assert_eq!(rig.seen.log, ["open", "open", "other"]);
    assert!(rig.el.write(small, b"12").is_err());
}

fn bad_input_is_refused(mut rig: Rig) {
    for service in [echo().marks(5, 5), echo().marks(5, 10).max_output(9)] {
        assert_eq!(rig.el.listen(LOCAL, service).unwrap_err().kind(), ErrorKind::InvalidInput);
    }
    assert_eq!(rig.el.io_count(), 0);
    let (conn, _peer) = rig.tcp(echo());
    assert!(SockRef::from(&rig.el.socket(conn).unwrap()).tcp_nodelay().unwrap());
}
