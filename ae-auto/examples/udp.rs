//! A UDP echo server on the bare loop.
//!
//! ```sh
//! cargo run --example udp -- 127.0.0.1:7007   # then: nc -u 127.0.0.1 7007
//! ```

use std::io::{self, ErrorKind};
use std::net::UdpSocket;

use ae_auto::EventLoop;

fn main() -> io::Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:7007".into());
    let socket = UdpSocket::bind(&address)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot bind {address}: {error}")))?;
    socket.set_nonblocking(true)?;
    println!("listening on {}", socket.local_addr()?);

    let mut el = EventLoop::<()>::new()?;
    let socket = el.add(socket)?;
    // A datagram that does not fit would be cut short, and this holds the largest.
    let mut buffer = vec![0; 65_536];
    // Events are level-triggered, so the next turn comes back for any further datagram.
    el.on_readable(socket, move |el, _, _| {
        let received = el[socket].recv_from(&mut buffer);
        match received.and_then(|(len, peer)| el[socket].send_to(&buffer[..len], peer)) {
            // A reply that finds no room is dropped, as the network might have dropped it.
            Err(error) if error.kind() != ErrorKind::WouldBlock => eprintln!("no echo: {error}"),
            _ => {}
        }
    })?;
    Ok(el.run(&mut ())?)
}
