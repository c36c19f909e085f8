//! The example `udp`, run as a program on each backend.

use std::net::UdpSocket;

use test_support::example::{PATIENCE, on_each_backend};

#[test]
fn each_datagram_goes_back_to_its_sender() {
    on_each_backend("udp", &["127.0.0.1:0"], |server| {
        let clients = [0, 1, 8000].map(|len| {
            let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
            socket.set_read_timeout(Some(PATIENCE)).unwrap();
            socket.connect(server.address()).unwrap();
            let datagram = test_support::pattern(len);
            socket.send(&datagram).unwrap();
            (socket, datagram)
        });
        for (socket, datagram) in clients {
            let mut reply = [0; 9000];
            let len = socket.recv(&mut reply).unwrap();
            assert_eq!(reply[..len], datagram);
        }
    });
}
