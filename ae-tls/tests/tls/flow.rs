//! Bytes on an open connection: back-pressure, pauses, group commit, shared buffers and files.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::mem::MaybeUninit;
use std::rc::Rc;
use std::thread;

use ae_net::{Bytes, Flow, Net, Reason};
use ae_tls::TlsService;
use rustls::version::TLS13;

use crate::rig::{BRIEF, LARGE, Rig, pattern};

suite!(everywhere:
    messages_of_every_size_come_back,
    a_record_that_comes_a_byte_at_a_time_is_whole,
    input_that_is_not_consumed_is_kept,
    a_peer_that_does_not_read_holds_the_output_back,
    a_full_connection_stops_reading,
    a_pause_keeps_what_is_inside_rustls,
    no_reply_overtakes_the_hooks,
    writes_shared_buffers_and_files_keep_their_order,
    a_file_that_shrinks_cuts_the_stream,
    keys_are_updated_in_the_middle_of_a_stream,
    the_limits_count_plain_text,
);
suite!(as_server: two_ends_on_one_loop_do_not_deadlock);

fn messages_of_every_size_come_back(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.echo());
    rig.beside(|| {
        for len in [1, 100, 2048, 8193, 16_383, 16_384, 16_385, 65_535, 65_536, 65_537, 200_000] {
            peer.send(pattern(len));
            peer.expect(pattern(len));
        }
        peer.close_notify();
        assert_eq!(peer.rest(), b"");
    });
    assert!(matches!(rig.closed(conn), Reason::PeerClosed));
}

fn a_record_that_comes_a_byte_at_a_time_is_whole(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service());
    for byte in peer.seal(b"hello") {
        assert_eq!(rig.log.of(conn).input, b"");
        peer.socket.write_all(&[byte]).unwrap();
        rig.turn_for(BRIEF / 50);
    }
    rig.until(conn, |heard| heard.input == b"hello");
}

fn input_that_is_not_consumed_is_kept(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().on_data(|_, log, conn, data| {
        let Some(message) = data.get(..LARGE) else { return 0 };
        log.of(conn).input.extend(message);
        LARGE
    }));
    rig.beside(|| peer.send(pattern(2 * LARGE)));
    rig.until(conn, |heard| heard.input == pattern(2 * LARGE));
}

fn a_peer_that_does_not_read_holds_the_output_back(mut rig: Rig) {
    let (reply, written) = (pattern(2 * LARGE), Rc::new(Cell::new(0)));
    let feed = {
        let (reply, written) = (reply.clone(), Rc::clone(&written));
        Rc::new(move |el: &mut crate::rig::Loop, conn| {
            for chunk in reply[written.get()..].chunks(10_000) {
                written.set(written.get() + chunk.len());
                if el.write(conn, chunk).unwrap() == Flow::Full {
                    return;
                }
            }
            el.close(conn).unwrap();
        })
    };
    let again = Rc::clone(&feed);
    let (conn, mut peer) = rig.open(rig.service().on_drained(move |el, _, conn| again(el, conn)));
    feed(&mut rig.el, conn);
    rig.settle();
    assert!(written.get() < LARGE, "{} bytes were taken", written.get());
    assert!(rig.beside(move || peer.rest()) == reply);
    rig.closes_cleanly(conn);
}

fn a_full_connection_stops_reading(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.echo().pause_when_full(true));
    let request = pattern(2 * LARGE);
    let (records, mut socket) = (peer.seal(&request), peer.socket.try_clone().unwrap());
    let writer = thread::spawn(move || socket.write_all(&records).unwrap());
    rig.turn_until(|rig| rig.el.queued(conn).unwrap() > 64 << 10);
    rig.turn_for(BRIEF);
    rig.settle();
    assert!(!writer.is_finished() && rig.el.queued(conn).unwrap() <= 512 << 10);
    rig.beside(|| peer.expect(&request));
    writer.join().unwrap();
}

/// The input is a little more than one read takes, so its end waits in rustls with the socket empty.
fn a_pause_keeps_what_is_inside_rustls(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.lasting().on_data(|el, log, conn, data| {
        log.of(conn).input.extend(data);
        el.pause(conn).unwrap();
        data.len()
    }));
    let request = pattern((64 << 10) + 100);
    rig.el.pause(conn).unwrap();
    rig.beside(|| {
        peer.send(&request[..1000]);
        peer.send(&request[1000..]);
        peer.close_notify();
    });
    while !rig.log.of(conn).ended {
        let before = rig.log.of(conn).input.len();
        rig.el.resume(conn).unwrap();
        rig.until(conn, |heard| heard.input.len() > before || heard.ended);
        let after = rig.log.of(conn).input.len();
        rig.settle();
        assert_eq!(rig.log.of(conn).input.len(), after, "input came during a pause");
    }
    assert!(rig.log.of(conn).input == request);
}

fn no_reply_overtakes_the_hooks(mut rig: Rig) {
    let (replied, synced) = (Rc::new(Cell::new(false)), Rc::new(Cell::new(0)));
    let flag = Rc::clone(&replied);
    let (_, mut peer) = rig.open(rig.service().on_data(move |el, _, conn, data| {
        flag.set(true);
        el.write(conn, data).map(|_| data.len()).unwrap()
    }));
    let (socket, count) = (peer.socket.try_clone().unwrap(), Rc::clone(&synced));
    // This takes the session tickets out of the socket.
    rig.beside(|| {
        peer.send("first");
        peer.expect("first");
    });
    replied.set(false);
    rig.el.before_sleep(move |_, _| {
        if replied.take() {
            thread::sleep(BRIEF / 10);
            socket.set_nonblocking(true).unwrap();
            let early = socket.peek(&mut [MaybeUninit::uninit()]);
            assert_eq!(early.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
            socket.set_nonblocking(false).unwrap();
            count.set(count.get() + 1);
        }
    });
    for round in 1..=3 {
        peer.send("SET");
        rig.turn_until(|_| synced.get() == round);
        rig.beside(|| peer.expect("SET"));
    }
}

fn writes_shared_buffers_and_files_keep_their_order(mut rig: Rig) {
    let (content, path) = (pattern(300_000), rig.dir.0.join("file"));
    fs::write(&path, &content).unwrap();
    let (file, shared) = (Rc::new(File::open(path).unwrap()), Bytes::from(content.clone()));
    for (conn, mut peer) in [rig.open(rig.service()), rig.open(rig.service())] {
        let mut expected = Vec::new();
        for range in [0..300_000, 7..8, 5..5, 100..70_000].into_iter().chain(vec![9..2000; 40]) {
            rig.el.write(conn, "head").unwrap();
            rig.el.send_file(conn, Rc::clone(&file), range.start as u64..range.end as u64).unwrap();
            rig.el.write_shared(conn, shared.slice(range.clone())).unwrap();
            expected.extend([b"head", &content[range.clone()], &content[range]].concat());
        }
        for _ in 0..100 {
            rig.el.write_shared(conn, shared.slice(..1500)).unwrap();
            expected.extend(&content[..1500]);
        }
        rig.el.close(conn).unwrap();
        assert!(rig.beside(move || peer.rest()) == expected);
        rig.closes_cleanly(conn);
    }
    assert!(shared.is_unique() && Rc::strong_count(&file) == 1);
}

fn a_file_that_shrinks_cuts_the_stream(mut rig: Rig) {
    let (content, path) = (pattern(2 * LARGE), rig.dir.0.join("file"));
    fs::write(&path, &content).unwrap();
    let (conn, mut peer) = rig.open(rig.service());
    rig.el.send_file(conn, File::open(&path).unwrap(), 0..content.len() as u64).unwrap();
    rig.el.close(conn).unwrap();
    rig.settle();
    File::options().write(true).open(path).unwrap().set_len(LARGE as u64).unwrap();
    let (got, _) = rig.beside(|| peer.rest_until_cut());
    assert!(content[..LARGE].starts_with(&got));
    assert!(rig.error(conn).to_string().contains("shrank"));
    assert!(rig.log.of(conn).unsent >= LARGE as u64);
}

/// TLS 1.2 has no key update, and refuses to begin one.
fn keys_are_updated_in_the_middle_of_a_stream(mut rig: Rig) {
    let ((_, mut peer), has_updates) = (rig.open(rig.echo()), rig.setup.version == &TLS13);
    rig.beside(|| {
        for len in [1, 50_000, 10, 100_000, 5] {
            peer.send(pattern(len));
            assert_eq!(peer.tls.refresh_traffic_keys().is_ok(), has_updates);
            peer.send("after");
            peer.expect([&pattern(len)[..], b"after"].concat());
        }
    });
}

fn the_limits_count_plain_text(mut rig: Rig) {
    let (conn, mut peer) = rig.open(rig.service().max_input(1000).on_data(|_, _, _, _| 0));
    (0..10).for_each(|_| peer.send([0; 100]));
    rig.turn_for(BRIEF);
    assert!(rig.log.of(conn).reason.is_none());
    peer.send([0]);
    assert!(matches!(rig.closed(conn), Reason::InputLimit));

    let (conn, mut peer) = rig.open(rig.service().max_output(LARGE));
    rig.el.write(conn, pattern(LARGE)).unwrap();
    rig.el.write(conn, [0]).unwrap_err();
    assert!(matches!(rig.closed(conn), Reason::OutputLimit));
    assert!(peer.read(&mut [0]).is_err());
}

fn two_ends_on_one_loop_do_not_deadlock(mut rig: Rig) {
    let address = rig.listen(rig.echo());
    let client = rig.service().tls_client_for(rig.client.clone(), "localhost");
    let (conn, request) = (rig.el.connect(address, client).unwrap(), pattern(8 * LARGE));
    rig.el.write(conn, &request).unwrap();
    rig.el.close_write(conn).unwrap();
    rig.closes_cleanly(conn);
    assert!(rig.log.of(conn).input == request);
}
