//! A chat server: a client's first line is its name, and each later one goes to all the others.
//!
//! ```text
//! cargo run --example chat -- 127.0.0.1:7000    # then, in other terminals: nc 127.0.0.1 7000
//! ```
//!
//! The room goes at the pace of its slowest reader: while any member's output is full, whoever
//! speaks is paused. Only a member that stops taking its output is dropped.

use std::collections::HashMap;
use std::time::Duration;

use ae_auto::{EventLoop, Next, Signal};
use ae_net::{Address, Bytes, Conn, Flow, Net};
use clap::Parser;

/// Passes each client's lines on to the others. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to listen: IP:PORT, or the path of a Unix socket
    listen: Address,
}

/// A full member is dropped when this many checks in a row find that it has taken no output.
const STALLED_CHECKS: u32 = 5;
const CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
struct Room {
    names: HashMap<Conn, String>,
    /// The members whose output is full. The room takes no line until there are none.
    full: HashMap<Conn, Backlog>,
    /// The clients that were paused because they spoke meanwhile.
    paused: Vec<Conn>,
}

/// What the last check found for a full member.
#[derive(Default)]
struct Backlog {
    unsent: u64,
    stalled_checks: u32,
}

impl Room {
    /// Takes one line, and returns its length. ae-net keeps the rest and offers it again.
    fn take_line(&mut self, el: &mut EventLoop<Room>, conn: Conn, data: &[u8]) -> usize {
        let Some(end) = data.iter().position(|&byte| byte == b'\n') else { return 0 };
        if !self.full.is_empty() {
            _ = el.pause(conn);
            self.paused.push(conn);
            return 0;
        }
        let line = String::from_utf8_lossy(&data[..end]);
        let line = line.trim();
        if let Some(name) = self.names.get(&conn) {
            self.broadcast(el, format!("{name}: {line}\n"), Some(conn));
        } else {
            self.names.insert(conn, line.to_owned());
            self.broadcast(el, format!("* {line} joined\n"), None);
        }
        end + 1
    }

    fn broadcast(&mut self, el: &mut EventLoop<Room>, message: String, except: Option<Conn>) {
        // The members' queues share the message, so a large room does not multiply its memory.
        let message = Bytes::from(message);
        for &member in self.names.keys().filter(|&&member| Some(member) != except) {
            // The write fails for a member who is leaving, and `on_close` deals with that.
            if let Ok(Flow::Full) = el.write_shared(member, message.clone()) {
                self.full.entry(member).or_default();
            }
        }
    }

    /// Stops waiting for `member`, and lets the room go on if it waited for nobody else.
    fn release(&mut self, el: &mut EventLoop<Room>, member: Conn) {
        self.full.remove(&member);
        if self.full.is_empty() && !self.paused.is_empty() {
            // The sender that filled the room was paused first. It goes last, so all get a turn.
            self.paused.rotate_left(1);
            self.paused.drain(..).for_each(|sender| _ = el.resume(sender));
        }
    }

    fn drop_stalled(&mut self, el: &mut EventLoop<Room>) {
        for (&member, last) in &mut self.full {
            // `unsent` counts the kernel's queue too, where a slow reader's progress shows first.
            let Ok(unsent) = el.unsent(member) else { continue };
            let stalled_checks = if unsent < last.unsent { 0 } else { last.stalled_checks + 1 };
            *last = Backlog { unsent, stalled_checks };
            if stalled_checks >= STALLED_CHECKS {
                _ = el.abort(member);
            }
        }
    }
}

fn main() -> anyhow::Result<()> {
    let Options { listen } = Options::parse();
    let mut el = EventLoop::<Room>::new()?;
    let chat = el
        .service()
        .max_input(4 << 10)
        // The room does the pausing. A member that ae-net paused would lose its place in the queue.
        .pause_when_full(false)
        .on_open(|el, _, conn| _ = el.write(conn, "Your name?\n"))
        .on_data(|el, room, conn, data| room.take_line(el, conn, data))
        .on_drained(|el, room, conn| room.release(el, conn))
        .on_shutdown(|el, _, conn| _ = el.write(conn, "* closing\n").and_then(|_| el.close(conn)))
        .on_close(|el, room, conn, _| {
            room.paused.retain(|&sender| sender != conn);
            if let Some(name) = room.names.remove(&conn) {
                room.broadcast(el, format!("* {name} left\n"), None);
            }
            room.release(el, conn);
        });
    el.add_timer(CHECK_INTERVAL, |el, room, _| {
        room.drop_stalled(el);
        Next::After(CHECK_INTERVAL)
    });
    let listener = el.listen(listen, chat)?;
    for signal in [Signal::INT, Signal::TERM] {
        el.on_signal(signal, |el, _, _| el.shutdown(Duration::from_secs(5), |el, _| el.stop()))?;
    }
    println!("listening on {}, backend {}", el.listener_address(listener)?, el.backend_name());
    Ok(el.run(&mut Room::default())?)
}
