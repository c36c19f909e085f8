//! Bytes in both directions: back-pressure, turns and hooks.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::thread;

use ae_auto::Turn;
use ae_net::Net;
use ae_task::{Tasks, sleep};
use futures_lite::{AsyncReadExt, AsyncWriteExt, future};
use test_support::pattern;

use crate::support::*;

suite! {
    both_directions_move_at_once, a_stream_that_is_not_read_holds_the_peer_back,
    a_peer_that_does_not_read_holds_the_writer_back, a_dropped_read_loses_nothing,
    a_request_is_answered_in_its_turn_and_leaves_after_the_hooks, tokios_traits_work_too,
}

/// The peer reads only once it has written everything, and so does the stream's writer.
fn both_directions_move_at_once(mut el: Loop) {
    let (stream, mut peer) = pair(&mut el, Service::new().max_output(1).pause_when_full(true));
    let peer = thread::spawn(move || {
        peer.write_all(&pattern(LARGE)).and_then(|()| peer.shutdown(Shutdown::Write)).unwrap();
        hear_all(&peer)
    });
    let heard = block_on(&mut el, async move {
        let (mut heard, data, mut reader, mut writer) = (vec![], pattern(LARGE), &stream, &stream);
        future::try_zip(reader.read_to_end(&mut heard), writer.write_all(&data)).await.unwrap();
        stream.finish().await.unwrap();
        heard
    });
    assert!(heard == pattern(LARGE) && peer.join().unwrap() == (heard, Ok(())));
}

fn a_stream_that_is_not_read_holds_the_peer_back(mut el: Loop) {
    let ((mut stream, mut peer), data) = (pair(&mut el, Service::new()), pattern(LARGE));
    let (mut sent, mut refusals) = (0, 0);
    peer.set_nonblocking(true).unwrap();
    while refusals < 50 {
        match peer.write(&data[sent..]) {
            Ok(count @ 1..) => (sent, refusals) = (sent + count, 0),
            other => {
                assert_eq!(other.map_err(|error| error.kind()), Err(ErrorKind::WouldBlock));
                refusals += 1;
            }
        }
        step(&mut el, &mut Log::new());
    }
    assert!(el.memory_in_use() <= 512 << 10);
    drop(peer);
    let heard = block_on(&mut el, async move {
        let mut heard = Vec::new();
        stream.read_to_end(&mut heard).await.map(|_| heard)
    });
    assert!(heard.unwrap() == data[..sent]);
}

fn a_peer_that_does_not_read_holds_the_writer_back(mut el: Loop) {
    let (mut stream, peer) = pair(&mut el, Service::new());
    let conn = stream.conn();
    let writer = async move { stream.write_all(&pattern(LARGE)).await.unwrap() };
    el.spawn(writer, |_, log, _| log.push("written")).unwrap();
    let mut log = Log::new();
    for _ in 0..300 {
        step(&mut el, &mut log);
        assert!(log.is_empty() && el.queued(conn).unwrap() <= (256 + 64) << 10);
    }
    let peer = thread::spawn(move || hear_all(&peer));
    el.run_until_idle(&mut log).unwrap();
    assert!(log == ["written"] && peer.join().unwrap() == (pattern(LARGE), Ok(())));
}

fn a_dropped_read_loses_nothing(mut el: Loop) {
    let (mut stream, mut peer) = pair(&mut el, Service::new());
    let heard = block_on(&mut el, async move {
        let mut heard = [0; 5];
        {
            let mut read = stream.read(&mut heard);
            assert!(future::poll_once(&mut read).await.is_none());
            peer.write_all(b"hello").unwrap();
            sleep(ms(5)).await;
        }
        stream.read_exact(&mut heard).await.map(|()| heard)
    });
    assert_eq!(&heard.unwrap(), b"hello");
}

fn a_request_is_answered_in_its_turn_and_leaves_after_the_hooks(mut el: Loop) {
    let ((mut stream, mut peer), handle) = (pair(&mut el, Service::new()), el.local_handle());
    let server = async move {
        stream.read_exact(&mut [0]).await?;
        handle?.with(|_, log| log.push("logged"))?;
        stream.write_all(b"ok").await?;
        stream.flush().await
    };
    el.spawn(server, |_, log, result| log.extend(result.unwrap().map(|()| "flushed"))).unwrap();
    let mut log = Log::new();
    (0..3).for_each(|_| step(&mut el, &mut log));
    peer.write_all(b"?").and_then(|()| peer.set_nonblocking(true)).unwrap();
    el.turn(&mut log, Turn::FULL).unwrap();
    assert_eq!(log, ["logged"]);

    let spy = peer.try_clone().unwrap();
    let hook = el.before_sleep(move |_, log| {
        assert_eq!(spy.peek(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);
        log.push("synced");
    });
    step(&mut el, &mut log);
    el.remove_hook(hook).unwrap();
    peer.set_nonblocking(false).and_then(|()| peer.read_exact(&mut [0; 2])).unwrap();
    drop(peer);
    el.run_until_idle(&mut log).unwrap();
    assert_eq!(log, ["logged", "synced", "flushed"]);
}

fn tokios_traits_work_too(mut el: Loop) {
    let (stream, peer) = pair(&mut el, Service::new());
    let mut writer = peer.try_clone().unwrap();
    thread::spawn(move || {
        writer.write_all(&pattern(1 << 20)).and_then(|()| writer.shutdown(Shutdown::Write))
    });
    let peer = thread::spawn(move || hear_all(&peer));
    block_on(&mut el, async move {
        let (mut reader, mut writer) = tokio::io::split(stream);
        tokio::io::copy(&mut reader, &mut writer).await.unwrap();
        tokio::io::AsyncWriteExt::shutdown(&mut writer).await.unwrap();
    });
    assert!(peer.join().unwrap() == (pattern(1 << 20), Ok(())));
}
