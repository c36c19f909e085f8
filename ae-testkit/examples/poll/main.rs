//! Runs the loop on a backend of one's own: `cargo run -p ae-testkit --example poll`.

mod backend;

use std::io::{self, Read, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use ae_core::EventLoop;
use backend::Poll;

fn main() -> io::Result<()> {
    let (mut sender, receiver) = UnixStream::pair()?;
    receiver.set_nonblocking(true)?;

    let mut el = EventLoop::<Vec<u8>, Poll>::new()?;
    let receiver = el.add(receiver)?;
    el.on_readable(receiver, |el, heard, event| match (&el[event.io()]).read_to_end(heard) {
        Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
        _ => el.stop(),
    })?;
    // The sender closes with its timer, which ends the stream.
    el.call_after(Duration::from_millis(10), move |_, _| {
        sender.write_all(b"hello").expect("an empty socket has room");
    });

    let mut heard = Vec::new();
    el.run(&mut heard)?;
    println!("{} heard: {}", el.backend_name(), String::from_utf8_lossy(&heard));
    Ok(())
}
