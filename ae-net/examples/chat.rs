//! A chat server: a client's first line is its name, and each later one goes to all the others.
//!
//! ```text
//! cargo run --example chat -- 127.0.0.1:7000    # then, in other terminals: nc 127.0.0.1 7000
//! ```

use std::collections::HashMap;
use std::time::Duration;

use ae_auto::{EventLoop, Signal};
use ae_net::{Address, Bytes, Conn, Net};
use clap::Parser;

/// Passes each client's lines on to the others. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to listen: IP:PORT, or the path of a Unix socket
    listen: Address,
}

#[derive(Default)]
struct Room {
    names: HashMap<Conn, String>,
}

impl Room {
    fn handle_line(&mut self, el: &mut EventLoop<Room>, conn: Conn, line: &str) {
        if let Some(name) = self.names.get(&conn) {
            self.broadcast(el, format!("{name}: {line}\n"), Some(conn));
        } else {
            self.names.insert(conn, line.to_owned());
            self.broadcast(el, format!("* {line} joined\n"), None);
        }
    }

    fn broadcast(&self, el: &mut EventLoop<Room>, message: String, except: Option<Conn>) {
        // The members' queues share the message, so a large room does not multiply its memory.
        let message = Bytes::from(message);
        for &member in self.names.keys().filter(|&&member| Some(member) != except) {
            // The write fails for a member who has left or is too far behind. `on_close` runs in
            // both cases.
            _ = el.write_shared(member, message.clone());
        }
    }
}

fn main() -> anyhow::Result<()> {
    let Options { listen } = Options::parse();
    let mut el = EventLoop::<Room>::new()?;
    let chat = el
        .service()
        .max_input(4 << 10)
        // A member who does not read is dropped, so that the room never waits for anyone.
        .max_output(1 << 20)
        .on_open(|el, _, conn| _ = el.write(conn, "Your name?\n"))
        .on_data(|el, room, conn, data| {
            let Some(end) = data.iter().position(|&byte| byte == b'\n') else { return 0 };
            room.handle_line(el, conn, String::from_utf8_lossy(&data[..end]).trim());
            end + 1
        })
        .on_shutdown(|el, _, conn| _ = el.write(conn, "* closing\n").and_then(|_| el.close(conn)))
        .on_close(|el, room, conn, _| {
            if let Some(name) = room.names.remove(&conn) {
                room.broadcast(el, format!("* {name} left\n"), None);
            }
        });
    let listener = el.listen(listen, chat)?;
    for signal in [Signal::INT, Signal::TERM] {
        el.on_signal(signal, |el, _, _| el.shutdown(Duration::from_secs(1), |el, _| el.stop()))?;
    }
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    Ok(el.run(&mut Room::default())?)
}
