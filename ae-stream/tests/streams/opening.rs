//! Accepting, connecting, and taking a connection over from callbacks.

use std::cell::RefCell;
use std::io::{ErrorKind, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::rc::Rc;

use ae_net::Net;
use ae_stream::{Acceptor, Stream};
use ae_task::{Tasks, sleep};
use futures_lite::{AsyncReadExt, AsyncWriteExt, future, io};

use crate::support::*;

suite! {
    a_connect_looks_up_its_name_or_says_why_not, a_dropped_connect_leaves_nothing,
    a_dropped_acceptor_resets_who_waits, a_shutdown_ends_the_accepting_and_lets_streams_finish,
    a_stream_takes_over_the_input_of_callbacks,
}

fn listen(el: &mut Loop) -> (Acceptor, std::net::SocketAddr) {
    let acceptor = Acceptor::listen(el, "127.0.0.1:0", Service::new()).unwrap();
    let address = el.listener_address(acceptor.listener()).unwrap().tcp().unwrap();
    (acceptor, address)
}

fn a_connect_looks_up_its_name_or_says_why_not(mut el: Loop) {
    let ((mut acceptor, address), handle) = (listen(&mut el), el.local_handle().unwrap());
    let service = Service::new().resolver(move |_, _| Ok(vec![address]));
    block_on(&mut el, async move {
        let client = Stream::connect(&handle, "db.test:1", service.clone()).await.unwrap();
        let server = acceptor.accept().await.unwrap();
        let ends =
            handle.with(|el, _| [el.local_address(client.conn()), el.peer_address(server.conn())]);
        let [local, peer] = ends.unwrap().map(Result::unwrap);
        assert_eq!(local, peer);
        drop(acceptor);
        let refusal = Stream::connect(&handle, "db.test:1", service).await.unwrap_err();
        assert_eq!(refusal.kind(), ErrorKind::ConnectionRefused, "{refusal}");
    });
}

fn a_dropped_connect_leaves_nothing(mut el: Loop) {
    let (listener, handle) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), el.local_handle().unwrap());
    let address = listener.local_addr().unwrap();
    block_on(&mut el, async move {
        let connect = Stream::connect(&handle, address, Service::new());
        assert!(future::poll_once(connect).await.is_none());
        assert_eq!(handle.with(|el, _| el.connection_count()).unwrap(), 0);
    });
}

fn a_dropped_acceptor_resets_who_waits(mut el: Loop) {
    let (acceptor, address) = listen(&mut el);
    let peer = TcpStream::connect(address).unwrap();
    while el.connection_count() == 0 {
        step(&mut el, &mut Log::new());
    }
    drop(acceptor);
    el.run_until_idle(&mut Log::new()).unwrap();
    assert_eq!(hear_all(&peer).1, Err(ErrorKind::ConnectionReset));
}

fn a_shutdown_ends_the_accepting_and_lets_streams_finish(mut el: Loop) {
    let ((mut acceptor, address), handle) = (listen(&mut el), el.local_handle().unwrap());
    let server = async move {
        loop {
            let stream = acceptor.accept().await?;
            handle.spawn(async move {
                sleep(ms(5)).await;
                io::copy(&stream, &stream).await.unwrap();
            })?;
        }
    };
    el.spawn(server, |_, log, result: Result<std::io::Result<()>, _>| {
        assert_eq!(result.unwrap().unwrap_err().kind(), ErrorKind::ConnectionAborted);
        log.push("no more");
    })
    .unwrap();
    let mut peer = TcpStream::connect(address).unwrap();
    peer.write_all(b"request").and_then(|()| peer.shutdown(Shutdown::Write)).unwrap();
    el.shutdown(ms(60_000), |_, log| log.push("done"));
    let mut log = Log::new();
    el.run_until_idle(&mut log).unwrap();
    assert_eq!((log, hear_all(&peer)), (vec!["no more", "done"], (b"request".into(), Ok(()))));
}

fn a_stream_takes_over_the_input_of_callbacks(mut el: Loop) {
    let slot = Rc::new(RefCell::new(None));
    let shared = Rc::clone(&slot);
    let greeter = el.service().on_data(move |el, _, conn, _| {
        el.write(conn, "hello, ").and_then(|_| el.pause(conn)).unwrap();
        shared.replace(Some(Stream::new(el, conn, Service::new()).unwrap()));
        el.stop();
        1
    });
    let listener = el.listen("127.0.0.1:0", greeter).unwrap();
    let mut peer =
        TcpStream::connect(el.listener_address(listener).unwrap().tcp().unwrap()).unwrap();
    peer.write_all(b"?world").and_then(|()| peer.shutdown(Shutdown::Write)).unwrap();
    el.run(&mut Log::new()).unwrap();
    let mut stream = slot.take().unwrap();
    block_on(&mut el, async move {
        let mut name = Vec::new();
        stream.read_to_end(&mut name).await.unwrap();
        stream.write_all(&name).await.unwrap();
        stream.finish().await.unwrap();
    });
    assert_eq!(hear_all(&peer), (b"hello, world".into(), Ok(())));
}
