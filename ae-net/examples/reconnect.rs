//! A client that prints a server's lines, and connects again with back-off when it loses the
//! server.
//!
//! ```text
//! cargo run --example reconnect -- 127.0.0.1:7000    # then start and stop the chat example
//! ```

use std::fmt::Display;
use std::io::ErrorKind;
use std::time::Duration;

use ae_auto::EventLoop;
use ae_net::{Address, Net};
use clap::Parser;

const FIRST_DELAY: Duration = Duration::from_millis(100);
const LONGEST_DELAY: Duration = Duration::from_secs(10);

/// Prints what a server sends, and keeps connecting to it. AE_BACKEND picks the multiplexer.
#[derive(Parser)]
struct Options {
    /// Where to connect: HOST:PORT, IP:PORT, or the path of a Unix socket
    server: Address,
}

struct Client {
    server: Address,
    delay: Duration,
}

fn connect(el: &mut EventLoop<Client>, client: &mut Client) {
    let service = el
        .service()
        .on_open(|_, _, _| println!("connected"))
        .on_data(|_, client, _, data| {
            let Some(end) = data.iter().position(|&byte| byte == b'\n') else { return 0 };
            println!("> {}", String::from_utf8_lossy(&data[..end]));
            // Reset the delay here and not in `on_open`, so as to back off from a server that
            // accepts and hangs up.
            client.delay = FIRST_DELAY;
            end + 1
        })
        .on_close(|el, client, _, reason| retry(el, client, reason));
    // A refusal goes to `on_close`. `connect` itself fails only for a malformed address or a lack
    // of sockets.
    match el.connect(&client.server, service) {
        Ok(_) => {}
        Err(error) if error.kind() == ErrorKind::InvalidInput => {
            eprintln!("reconnect: {error}");
            std::process::exit(2);
        }
        Err(error) => retry(el, client, error),
    }
}

fn retry(el: &mut EventLoop<Client>, client: &mut Client, why: impl Display) {
    println!("{why}; next try in {:?}", client.delay);
    el.call_after(client.delay, connect);
    client.delay = LONGEST_DELAY.min(client.delay * 2);
}

fn main() -> anyhow::Result<()> {
    let Options { server } = Options::parse();
    let mut el = EventLoop::new()?;
    println!("connecting to {server}, backend {}", el.backend_name());
    let mut client = Client { server, delay: FIRST_DELAY };
    connect(&mut el, &mut client);
    Ok(el.run(&mut client)?)
}
