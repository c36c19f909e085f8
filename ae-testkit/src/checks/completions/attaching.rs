//! Attaching, detaching, and dropping the backend.

use std::fs::File;
use std::io::ErrorKind::ConnectionReset;
use std::net::{Ipv4Addr, Shutdown, UdpSocket};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixDatagram;

use super::link::*;
use crate::support::*;

pub(super) fn only_stream_sockets_are_attached(kit: &Kit) {
    let mut el = completion_loop(kit);
    let (pipe, pipe_writer) = io::pipe().unwrap();
    let (datagrams, sender) = UnixDatagram::pair().unwrap();
    let udp = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)).unwrap();
    udp.connect(udp.local_addr().unwrap()).unwrap();
    let null = || OwnedFd::from(File::options().read(true).write(true).open("/dev/null").unwrap());
    let others: [(&str, OwnedFd, OwnedFd, usize); 4] = [
        ("a pipe", pipe.into(), pipe_writer.into(), 1),
        ("a Unix datagram socket", datagrams.into(), sender.into(), 1),
        ("a UDP socket", udp.try_clone().unwrap().into(), udp.into(), 1),
        ("a file", null(), null(), 0),
    ];
    for (what, reader, writer, count) in others {
        let (io, mut writer) = (el.add(File::from(reader)).unwrap(), File::from(writer));
        assert!(!el.attach(io).unwrap(), "{what} was attached");
        el.on_readable(io, log_word("read")).unwrap();
        writer.write_all(b"x").unwrap();
        assert_eq!(turn(&mut el, Turn::FULL), ["read"], "{what} is not watched once declined");
        assert_eq!((&el[io]).read(&mut [0; 8]).unwrap(), count);
        el.remove(io).unwrap();
    }
    // Declining must not have turned completion I/O off.
    let (io, _peer) = idle_socket(&mut el);
    let mut fresh = completion_loop(kit);
    let (twin, _peer) = idle_socket(&mut fresh);
    assert_eq!(el.attach(io).unwrap(), fresh.attach(twin).unwrap());
}

pub(super) fn a_detached_socket_is_left_alone(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::READABLE);
        link.assert_goes_idle(&mut el);
        let socket = el.remove(link.io).unwrap();
        link.peer_writes(100);
        link.peer().shutdown(Shutdown::Write).unwrap();
        assert!(
            (0..SPIN_LIMIT).any(|_| sleeps_for(&mut el, SHORT_SLEEP)),
            "a detached socket spins the loop"
        );
        assert_eq!(link.input.read_to_end(&socket), Ok(()));
        link.input.assert_whole();
    });
}

pub(super) fn the_peer_sees_the_output_and_the_end_after_a_detach(kit: &Kit) {
    for_each_family(|family| {
        for interest in [Mask::NONE, Mask::READABLE, Mask::BOTH] {
            let (mut el, mut link) = loop_with_link(kit, family);
            link.watch(&mut el, interest);
            turn(&mut el, NO_WAIT);
            link.write(&mut el, 100).unwrap();
            drop(el.remove(link.io).unwrap());
            assert_eq!(link.peer_reads_to_end(), Ok(()));
            link.output.assert_whole();
        }
    });
}

pub(super) fn a_full_socket_is_detached_without_waiting(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.fill(&mut el);
        let unsent = link.attached(&mut el).unsent();
        drop(el.remove(link.io).unwrap());
        let ending = link.peer_reads_to_end();
        assert!(matches!(ending, Ok(()) | Err(ConnectionReset)), "{ending:?}");
        let lost = link.output.written - link.output.read;
        let is_counted = ending.is_ok() && unsent > 0;
        assert!(!is_counted || lost <= unsent, "{lost} bytes were lost, and {unsent} were unsent");
    });
}

pub(super) fn a_reused_number_inherits_nothing(kit: &Kit) {
    const NUMBER: Option<i32> = Some(100);
    for_each_family(|family| {
        for has_failed in [false, true] {
            let mut el = completion_loop(kit);
            let mut old = Link::at(&mut el, family, NUMBER);
            old.watch(&mut el, Mask::READABLE);
            old.peer_writes(100);
            assert_eq!(old.next_read(&mut el, 1), Ok(1));
            old.fill(&mut el);
            if has_failed {
                old.close_peer();
                old.wait(&mut el, Mask::WRITABLE);
            }
            drop(el.remove(old.io).unwrap());

            let mut link = Link::at(&mut el, family, NUMBER);
            assert_eq!(link.attached(&mut el).unsent(), 0, "the old output is still there");
            link.watch(&mut el, Mask::READABLE);
            link.assert_goes_idle(&mut el);
            link.write(&mut el, 10).unwrap();
            link.peer_writes(10);
            link.read_all(&mut el, 100);
            link.assert_delivered();
        }
    });
}

pub(super) fn a_drop_ends_a_flushed_stream_cleanly(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::BOTH);
        link.write(&mut el, SMALL).unwrap();
        assert_eq!(link.flush(&mut el), Ok(()));
        turn(&mut el, NO_WAIT);
        drop(el);
        assert_eq!(link.peer_reads_to_end(), Ok(()), "a whole stream was reset");
        link.output.assert_whole();
    });
}

/// A Unix socket cannot send a reset, so its peer may see either EOF or an error.
pub(super) fn a_drop_resets_a_stream_that_it_cuts(kit: &Kit) {
    for_each_family(|family| {
        for is_full in [false, true] {
            let (mut el, mut link) = loop_with_link(kit, family);
            link.write(&mut el, 100).unwrap();
            if is_full {
                link.fill(&mut el);
            }
            drop(el);
            match link.peer_reads_to_end() {
                Ok(()) if family == Family::Tcp => link.output.assert_whole(),
                ending => assert!(matches!(ending, Ok(()) | Err(ConnectionReset)), "{ending:?}"),
            }
        }
    });
}

pub(super) fn a_drop_in_a_child_spares_the_parents_streams(kit: &Kit) {
    for_each_family(|family| {
        let (mut el, mut link) = loop_with_link(kit, family);
        link.watch(&mut el, Mask::BOTH);
        turn(&mut el, NO_WAIT);
        link.write(&mut el, 100).unwrap();
        link.peer_writes(100);
        let mut el = Some(el);
        fork(|| el = None).join();
        let mut el = el.unwrap();
        link.read_all(&mut el, 100);
        assert_eq!(link.flush(&mut el), Ok(()));
        drop(el.remove(link.io).unwrap());
        assert_eq!(link.peer_reads_to_end(), Ok(()), "a whole stream was reset");
        link.output.assert_whole();
    });
}
