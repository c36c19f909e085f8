//! The load's connections. Each sends and receives at once, so a message may be of any size.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use anyhow::{Result, ensure};
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};

use super::Load;
use super::message::Message;
use super::protocol::{Reply, Script};

/// How long the server may leave every connection waiting.
pub(super) const PATIENCE: Duration = Duration::from_secs(10);
/// The size of a read. The bytes are still in the cache when they are compared.
const BUFFER: usize = 256 << 10;

struct Client {
    stream: TcpStream,
    script: Script,
    request: Message,
    reply: Reply,
}

pub(super) struct Clients {
    each: Vec<Client>,
    pub(super) poll: Poll,
    buffer: Vec<u8>,
    /// How many requests were begun.
    asked: usize,
}

impl Clients {
    pub(super) fn connect(load: Load, port: u16) -> Result<Self> {
        let (poll, mut each) = (Poll::new()?, Vec::new());
        for index in 0..load.connections {
            let stream = super::connect(port)?;
            stream.set_nonblocking(true)?;
            let mut stream = TcpStream::from_std(stream);
            let both = Interest::READABLE | Interest::WRITABLE;
            poll.registry().register(&mut stream, Token(index), both)?;
            let script = Script::new(load.protocol, load.size, index);
            let (request, reply) = Default::default();
            each.push(Client { stream, script, request, reply });
        }
        Ok(Self { each, poll, buffer: vec![0; BUFFER], asked: 0 })
    }

    pub(super) fn len(&self) -> usize {
        self.each.len()
    }

    /// Makes so many requests, and returns when all have been answered.
    pub(super) fn pass(&mut self, messages: usize) -> Result<()> {
        let (goal, mut answered) = (self.asked + messages, 0);
        (0..self.each.len().min(messages)).try_for_each(|index| self.ask(index))?;
        let mut events = Events::with_capacity(self.each.len());
        while answered < messages {
            match self.poll.poll(&mut events, Some(PATIENCE)) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                other => other?,
            }
            ensure!(!events.is_empty(), "the server did nothing for {PATIENCE:?}");
            for event in &events {
                let Token(index) = event.token();
                if event.is_writable() {
                    let Client { request, stream, .. } = &mut self.each[index];
                    request.send(stream)?;
                }
                if event.is_readable() && self.receive(index)? {
                    answered += 1;
                    if self.asked < goal {
                        self.ask(index)?;
                    }
                }
            }
        }
        Ok(())
    }

    /// Begins a client's next request.
    pub(super) fn ask(&mut self, index: usize) -> Result<()> {
        let client = &mut self.each[index];
        ensure!(client.request.len() == 0, "a reply came before its request was sent");
        (client.request, client.reply) = client.script.next(self.asked);
        client.request.send(&client.stream)?;
        self.asked += 1;
        Ok(())
    }

    /// Reads what has come, and returns whether that completes a reply.
    pub(super) fn receive(&mut self, index: usize) -> Result<bool> {
        loop {
            let client = &mut self.each[index];
            let len = match client.stream.read(&mut self.buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                other => other?,
            };
            ensure!(len > 0, "the server closed a connection");
            client.reply.verify(&self.buffer[..len])?;
            if client.reply.is_whole() {
                return Ok(true);
            }
        }
    }
}
