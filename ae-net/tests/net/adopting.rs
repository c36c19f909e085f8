//! Making connections of sockets that the program brings.

use std::net::{Shutdown, SocketAddr, TcpListener, UdpSocket};

use ae_core::Mask;
use ae_net::{Net, Reason};
use socket2::{Domain, SockRef, Socket, Type};

use crate::rig::*;

suite! {
    a_finished_socket_is_adopted_with_its_data, an_adopted_socket_does_not_linger,
    what_is_not_connected_is_refused_untouched,
}

fn a_finished_socket_is_adopted_with_its_data(mut rig: Rig) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let peer = dial(&listener.local_addr().unwrap().into());
    let own = listener.accept().unwrap().0;
    own.shutdown(Shutdown::Write).unwrap();
    say(&peer, b"last words");
    drop(peer);
    rig.run_for(ms(10));
    rig.el.adopt(own, recorder()).unwrap();
    assert!(matches!(rig.reason(), Reason::PeerClosed));
    assert_eq!(rig.seen.input, b"last words");
}

fn an_adopted_socket_does_not_linger(mut rig: Rig) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let own = dial(&listener.local_addr().unwrap().into());
    own.set_linger(Some(ms(2000))).unwrap();
    let conn = rig.el.adopt(own, recorder()).unwrap();
    assert_eq!(SockRef::from(&rig.el.socket(conn).unwrap()).linger().unwrap(), None);
}

fn what_is_not_connected_is_refused_untouched(mut rig: Rig) {
    let tcp = || Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    let (deaf, refused) = (tcp(), tcp());
    deaf.bind(&SocketAddr::from(LOCAL).into()).unwrap();
    refused.set_nonblocking(true).unwrap();
    refused.connect(&deaf.local_addr().unwrap()).unwrap_err();
    ae_core::wait(&refused, Mask::WRITABLE, Some(ms(1000))).unwrap();
    refused.take_error().unwrap();
    refused.set_nonblocking(false).unwrap();

    let datagrams = UdpSocket::bind("127.0.0.1:0").unwrap().into();
    for socket in [datagrams, TcpListener::bind("127.0.0.1:0").unwrap().into(), tcp(), refused] {
        rig.el.adopt(socket.try_clone().unwrap(), echo()).unwrap_err();
        assert!(!socket.nonblocking().unwrap());
    }
    assert_eq!(rig.el.io_count(), 0);
}
