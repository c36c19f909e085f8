//! What the load's connections say, what they must hear, and how long that took.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Instant;

use anyhow::{Result, ensure};

pub(super) const SIZE: usize = 64;

/// No two serial numbers give the same message, so a stale or misdirected reply is caught.
fn message(serial: u64) -> [u8; SIZE] {
    let mut bytes = [0; SIZE];
    for (index, word) in (0..).zip(bytes.chunks_exact_mut(8)) {
        word.copy_from_slice(
            &(serial * 8 + index).wrapping_mul(0x9e37_79b9_7f4a_7c15).to_le_bytes(),
        );
    }
    bytes
}

pub(super) fn ask(mut stream: &TcpStream, serial: u64) -> Result<()> {
    Ok(stream.write_all(&message(serial))?)
}

pub(super) fn hear(mut stream: &TcpStream, serial: u64) -> Result<()> {
    let mut reply = [0; SIZE];
    stream.read_exact(&mut reply)?;
    ensure!(reply == message(serial), "the reply is not the message");
    Ok(())
}

struct Client {
    message: [u8; SIZE],
    /// How much of the message has come back.
    heard: usize,
    asked: Instant,
}

/// Clients that each keep one message in flight, until a pass has used up its messages.
pub(super) struct Clients {
    each: Vec<Client>,
    serial: u64,
    unsent: usize,
    in_flight: usize,
    /// In nanoseconds, for each reply of this pass.
    pub(super) latencies: Vec<u64>,
}

impl Clients {
    pub(super) fn new(count: usize) -> Self {
        let client = |_| Client { message: [0; SIZE], heard: SIZE, asked: Instant::now() };
        let each = (0..count).map(client).collect();
        Self { each, serial: 0, unsent: 0, in_flight: 0, latencies: Vec::new() }
    }

    pub(super) fn begin(&mut self, messages: usize) {
        self.unsent = messages;
        self.latencies.clear();
    }

    pub(super) fn is_waiting(&self) -> bool {
        self.in_flight > 0
    }

    /// The next message of a client, if it has had its reply and the pass has one left.
    pub(super) fn next(&mut self, index: usize, now: Instant) -> Option<&[u8; SIZE]> {
        let client = &mut self.each[index];
        if client.heard < SIZE {
            return None;
        }
        self.unsent = self.unsent.checked_sub(1)?;
        self.in_flight += 1;
        self.serial += 1;
        *client = Client { message: message(self.serial), heard: 0, asked: now };
        Some(&client.message)
    }

    /// Verifies what one read gave, which may be part of a reply.
    pub(super) fn hear(&mut self, index: usize, bytes: &[u8], now: Instant) -> Result<()> {
        let client = &mut self.each[index];
        ensure!(!bytes.is_empty(), "the server closed a connection");
        ensure!(client.message[client.heard..].starts_with(bytes), "the reply is not the message");
        client.heard += bytes.len();
        if client.heard == SIZE {
            self.in_flight -= 1;
            self.latencies.push((now - client.asked).as_nanos() as u64);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_clients_own_message_counts_as_its_reply() {
        let (mut clients, now) = (Clients::new(2), Instant::now());
        clients.begin(2);
        let [first, second] = [0, 1].map(|index| *clients.next(index, now).unwrap());
        assert!(clients.hear(0, &second, now).is_err());
        assert!(clients.hear(0, &[], now).is_err());
        clients.hear(0, &first[..10], now).unwrap();
        assert!(clients.latencies.is_empty());
        clients.hear(0, &first[10..], now).unwrap();
        assert!(clients.hear(0, &first, now).is_err());
        assert!(clients.next(0, now).is_none() && clients.is_waiting());
        clients.hear(1, &second, now).unwrap();
        assert!(!clients.is_waiting());
        assert_eq!(clients.latencies.len(), 2);
    }
}
