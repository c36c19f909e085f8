//! The example `udp`, run as a user would run it.

use std::io::{BufRead, BufReader};
use std::net::UdpSocket;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

struct Server(Child);

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn each_datagram_goes_back_to_its_sender() {
    // On Unix `cargo run` replaces itself with the program, so this child is the server.
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["run", "-q", "-p", "ae-auto", "--example", "udp", "--", "127.0.0.1:0"]);
    cargo.current_dir(env!("CARGO_MANIFEST_DIR")).stdout(Stdio::piped());
    let mut server = Server(cargo.spawn().unwrap());
    let mut line = String::new();
    BufReader::new(server.0.stdout.take().unwrap()).read_line(&mut line).unwrap();
    let address = line.trim().strip_prefix("listening on ").expect("the server did not start");

    let clients = [0, 1, 8000].map(|len| {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
        socket.connect(address).unwrap();
        let datagram: Vec<u8> = (0..len).map(|index| (index % 251) as u8).collect();
        socket.send(&datagram).unwrap();
        (socket, datagram)
    });
    for (socket, datagram) in clients {
        let mut reply = [0; 9000];
        let len = socket.recv(&mut reply).unwrap();
        assert_eq!(reply[..len], datagram);
    }
}
