//! Two ends with default settings cannot deadlock, and who pauses when full.

use ae_net::{Conn, Net};
use socket2::{SockRef, Socket, Type};

use crate::link::*;
use crate::rig::*;

suite! {
    an_outgoing_client_and_an_accepted_server, an_adopted_client_and_an_accepted_server,
    an_outgoing_client_and_an_adopted_server, two_adopted_ends,
    an_outgoing_connection_pauses_only_if_asked, an_accepted_connection_stays_paused,
    an_adopted_connection_reads_on_for_one_more_mark, an_adopted_connection_can_be_told_to_wait,
}

/// More than both high marks and all four kernel buffers hold.
const UPLOAD: usize = 1 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Made {
    ByTheLoop,
    Adopted,
}

fn shrink(el: &mut Loop, _: &mut Seen, conn: Conn) {
    set_send_buffer(el, conn, 64 << 10);
    SockRef::from(&el.socket(conn).unwrap()).set_recv_buffer_size(128 << 10).unwrap();
}

/// An outgoing connection, and the server's side of it.
fn call(rig: &mut Rig, kind: Kind, service: Service) -> (Conn, Socket) {
    let (place, _file) = kind.place();
    let address = system_address(&place);
    let server = Socket::new(address.domain(), Type::STREAM, None).unwrap();
    server.bind(&address).and_then(|()| server.listen(1)).unwrap();
    let target = server.local_addr().unwrap().as_socket().map_or(place, Into::into);
    let conn = rig.el.connect(target, service).unwrap();
    (conn, server.accept().unwrap().0)
}

/// The client writes its whole upload at once, and the server echoes it.
fn assert_echoed(rig: &Rig, client: Made, server: Made) {
    rig.each_kind(|rig, kind| {
        let (asker, echoer) = (recorder().on_open(shrink), echo().on_open(shrink));
        let (place, _file) = kind.place();
        let conn = if server == Made::ByTheLoop {
            let listener = rig.el.listen(place, echoer).unwrap();
            let address = rig.el.listener_address(listener).unwrap();
            match client {
                Made::ByTheLoop => rig.el.connect(address, asker).unwrap(),
                Made::Adopted => rig.el.adopt(dial_small(&address), asker).unwrap(),
            }
        } else {
            let (conn, socket) = if client == Made::ByTheLoop {
                call(rig, kind, asker)
            } else {
                let (own, other) = kind.pair();
                (rig.el.adopt(own, asker).unwrap(), other)
            };
            rig.el.adopt(socket, echoer).unwrap();
            conn
        };
        rig.el.write(conn, pattern(2 * UPLOAD)).unwrap();
        rig.el.close_write(conn).unwrap();
        rig.until(|seen| seen.closed.len() == 2);
        assert!(rig.seen.closed.iter().all(|reason| reason.is_clean()), "{:?}", rig.seen.closed);
        assert!(rig.seen.input == pattern(2 * UPLOAD));
    });
}

fn an_outgoing_client_and_an_accepted_server(rig: Rig) {
    assert_echoed(&rig, Made::ByTheLoop, Made::ByTheLoop);
}

fn an_adopted_client_and_an_accepted_server(rig: Rig) {
    assert_echoed(&rig, Made::Adopted, Made::ByTheLoop);
}

fn an_outgoing_client_and_an_adopted_server(rig: Rig) {
    assert_echoed(&rig, Made::ByTheLoop, Made::Adopted);
}

fn two_adopted_ends(rig: Rig) {
    assert_echoed(&rig, Made::Adopted, Made::Adopted);
}

/// Leaves `conn` full, with input waiting.
fn fill_and_ask(rig: &mut Rig, conn: Conn, peer: &Socket) {
    peer.set_nonblocking(true).unwrap();
    narrow(&rig.el, conn);
    assert!(rig.el.write(conn, pattern(UPLOAD)).unwrap().is_full());
    rig.settle();
    say(peer, b"?");
}

/// The wait is longer than the stall after which an adopted connection reads on.
fn assert_input_waits(rig: &mut Rig, peers: &[Socket]) {
    rig.run_for(ms(350));
    assert_eq!(rig.seen.input, b"");
    for peer in peers {
        assert!(rig.hear(peer, UPLOAD) == pattern(UPLOAD));
    }
    rig.until(|seen| seen.input.len() == peers.len());
}

fn an_outgoing_connection_pauses_only_if_asked(mut rig: Rig) {
    rig.each_kind(|rig, kind| {
        let (conn, peer) = call(rig, kind, recorder());
        fill_and_ask(rig, conn, &peer);
        rig.until(|seen| seen.input == b"?");
    });
    let peers = KINDS.map(|kind| {
        let (conn, peer) = call(&mut rig, kind, recorder().pause_when_full(true));
        fill_and_ask(&mut rig, conn, &peer);
        peer
    });
    assert_input_waits(&mut rig, &peers);
}

fn an_accepted_connection_stays_paused(mut rig: Rig) {
    let peers = KINDS.map(|kind| {
        let (conn, peer) = rig.link(kind, recorder());
        fill_and_ask(&mut rig, conn, &peer);
        peer
    });
    assert_input_waits(&mut rig, &peers);
}

fn an_adopted_connection_can_be_told_to_wait(mut rig: Rig) {
    let peers = KINDS.map(|kind| {
        let (own, peer) = kind.pair();
        let conn = rig.el.adopt(own, recorder().pause_when_full(true)).unwrap();
        fill_and_ask(&mut rig, conn, &peer);
        peer
    });
    assert_input_waits(&mut rig, &peers);
}

/// The peer asks without ever reading, so reading on without a bound would end at `max_output`.
fn an_adopted_connection_reads_on_for_one_more_mark(mut rig: Rig) {
    const HIGH: usize = 100_000;
    let service = recorder().marks(1000, HIGH).on_data(|el, seen, conn, _| {
        seen.log.push("data");
        el.write(conn, [0; 1000]).unwrap();
        1
    });
    let start = rig.el.now();
    let links = KINDS.map(|kind| {
        let (own, peer) = kind.pair();
        let conn = rig.el.adopt(own, service.clone()).unwrap();
        narrow(&rig.el, conn);
        rig.el.write(conn, vec![0; 3 * HIGH]).unwrap();
        say(&peer, &[b'?'; 1000]);
        (conn, peer)
    });
    rig.until(|seen| seen.count("data") > 0);
    assert!(rig.el.now() - start >= ms(250));
    rig.until(|seen| seen.count("data") >= 2 * 99);
    rig.run_for(ms(600));
    for (conn, _) in &links {
        let queued = rig.el.queued(*conn).unwrap();
        assert!(queued <= 4 * HIGH + 1000, "{queued} bytes are queued");
    }
}
