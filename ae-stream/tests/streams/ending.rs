//! What a flush, a close and a drop wait for, and how a cut shows.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::sync::Arc;
use std::thread;

use ae_net::{Net, Reason};
use ae_task::Tasks;
use futures_lite::{AsyncReadExt, AsyncWriteExt};
use test_support::pattern;

use crate::support::*;

suite! {
    flushed_output_outlives_the_loop, a_drop_delivers_what_was_not_flushed,
    a_stream_that_a_callback_drops_is_closed, a_close_ends_only_the_output,
    a_reset_is_an_error_after_the_input, a_timeout_is_an_error_with_its_reason,
    a_writer_hears_of_a_reset_while_input_is_unread, undelivered_output_is_an_error_at_both_ends,
    a_stream_outlives_its_loop,
}

fn flushed_output_outlives_the_loop(first: Loop) {
    for len in [1, 8000, LARGE] {
        let mut el = Loop::with_backend(ae_auto::Auto::named(first.backend_name()).unwrap());
        let (mut stream, peer) = pair(&mut el, Service::new());
        let peer = thread::spawn(move || hear_all(&peer));
        block_on(&mut el, async move {
            stream.write_all(&pattern(len)).await.unwrap();
            stream.flush().await.unwrap();
        });
        drop(el);
        assert!(peer.join().unwrap() == (pattern(len), Ok(())), "{len}");
    }
}

fn a_drop_delivers_what_was_not_flushed(mut el: Loop) {
    let (mut stream, mut peer) = pair(&mut el, Service::new());
    // Input that nobody reads would make a plain close send a reset.
    peer.write_all(b"unread").unwrap();
    block_on(&mut el, async move { stream.write_all(&pattern(200_000)).await.unwrap() });
    let peer = thread::spawn(move || hear_all(&peer));
    el.run_until_idle(&mut Log::new()).unwrap();
    assert!(peer.join().unwrap() == (pattern(200_000), Ok(())));
}

fn a_stream_that_a_callback_drops_is_closed(mut el: Loop) {
    let [(first, first_peer), (mut second, second_peer)] =
        [(); 2].map(|()| pair(&mut el, Service::new().linger(ms(1))));
    let reader = el.spawn(async move { second.read(&mut [0]).await }, |_, _, _| {}).unwrap();
    el.call_after(ms(1), move |el, _| {
        el.cancel_task(reader).unwrap();
        el.call_after(ms(1), move |_, _| drop(first));
    });
    el.run_until_idle(&mut Log::new()).unwrap();
    assert_eq!(
        [hear_all(&first_peer), hear_all(&second_peer)],
        [(vec![], Ok(())), (vec![], Ok(()))]
    );
}

fn a_close_ends_only_the_output(mut el: Loop) {
    let (mut stream, mut peer) = pair(&mut el, Service::new());
    let heard = block_on(&mut el, async move {
        stream.write_all(b"question").await?;
        stream.close().await?;
        // The loop does not turn meanwhile, so the kernel must have the end already.
        assert_eq!(hear_all(&peer), (b"question".into(), Ok(())));
        assert_eq!(stream.write(b"x").await.unwrap_err().kind(), ErrorKind::BrokenPipe);
        peer.write_all(b"answer").and_then(|()| peer.shutdown(Shutdown::Write))?;
        let mut heard = String::new();
        stream.read_to_string(&mut heard).await?;
        stream.close().await?;
        stream.finish().await.map(|()| heard)
    });
    assert_eq!(heard.unwrap(), "answer");
}

fn a_reset_is_an_error_after_the_input(mut el: Loop) {
    let (mut stream, mut peer) = pair(&mut el, Service::new());
    peer.write_all(b"last words").unwrap();
    reset(peer);
    block_on(&mut el, async move {
        let mut heard = Vec::new();
        let read = stream.read_to_end(&mut heard).await.map(drop);
        assert_eq!(heard, b"last words");
        let again = stream.read(&mut [0]).await.map(drop);
        for result in [read, again, stream.write_all(b"x").await, stream.finish().await] {
            assert_eq!(result.unwrap_err().kind(), ErrorKind::ConnectionReset);
        }
    });
}

fn a_timeout_is_an_error_with_its_reason(mut el: Loop) {
    let (mut stream, _peer) = pair(&mut el, Service::new().read_timeout(ms(5)));
    let error = block_on(&mut el, async move { stream.read(&mut [0]).await.unwrap_err() });
    let reason = error.get_ref().and_then(|inner| inner.downcast_ref::<Arc<Reason>>());
    assert!(matches!(**reason.unwrap(), Reason::ReadTimeout));
    assert_eq!(error.kind(), ErrorKind::TimedOut);
}

fn a_writer_hears_of_a_reset_while_input_is_unread(mut el: Loop) {
    let (mut stream, mut peer) = pair(&mut el, Service::new());
    let conn = stream.conn();
    let writer = async move { stream.write_all(&pattern(LARGE)).await };
    el.spawn(writer, |_, log, result| log.extend(result.unwrap().err().map(|_| "failed"))).unwrap();
    let mut log = Log::new();
    for _ in 0..100 {
        peer.write_all(&[0; 1000]).unwrap();
        step(&mut el, &mut log);
    }
    assert!(el.queued(conn).unwrap() > 0);
    reset(peer);
    el.run_until_idle(&mut log).unwrap();
    assert_eq!(log, ["failed"]);
}

fn undelivered_output_is_an_error_at_both_ends(mut el: Loop) {
    let (mut stream, peer) =
        pair(&mut el, Service::new().marks(0, 2 * LARGE).close_timeout(ms(20)));
    let finished = block_on(&mut el, async move {
        stream.write_all(&pattern(LARGE)).await.unwrap();
        stream.finish().await
    });
    assert_eq!(finished.unwrap_err().kind(), ErrorKind::TimedOut);
    assert_eq!(hear_all(&peer).1, Err(ErrorKind::ConnectionReset));
}

fn a_stream_outlives_its_loop(mut el: Loop) {
    let (mut stream, peer) = pair(&mut el, Service::new());
    let outside = futures_lite::future::block_on(stream.write(b"x")).unwrap_err();
    assert!(outside.to_string().contains("only a future that it is polling"), "{outside}");
    drop(el);
    assert_eq!(hear_all(&peer), (vec![], Ok(())));
    futures_lite::future::block_on(async {
        stream.write(b"x").await.unwrap_err();
        stream.read(&mut [0]).await.unwrap_err();
        stream.finish().await.unwrap_err();
    });
}
