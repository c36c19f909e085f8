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
    el.on_readable(socket, move |el, _, _| {
        // The bound keeps a flood from starving other handlers. Events are level-triggered, so the
        // next turn comes back for the rest.
        for _ in 0..64 {
            let sent = match el[socket].recv_from(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                received => {
                    received.and_then(|(len, peer)| el[socket].send_to(&buffer[..len], peer))
                }
            };
            match sent {
                // A reply that finds no room is dropped, as the network might have dropped it.
                Err(error) if error.kind() != ErrorKind::WouldBlock => {
                    eprintln!("no echo: {error}")
                }
                _ => {}
            }
        }
    })?;
    Ok(el.run(&mut ())?)
}
