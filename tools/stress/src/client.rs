//! Clients of the echo server, which know every byte that must come back. They use no event loop,
//! so a bug in the loop under test cannot hide itself by affecting both sides.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::thread;
use std::time::Duration;

use ae_core::Mask;
use socket2::{Domain, SockRef, Socket, Type};

use crate::checksum::Checksum;
use crate::random::Random;
use crate::state::SEND_BUFFER;
use crate::{counts, fd_exhaustion};

/// A payload size that exceeds all the buffers between a client and the server.
pub(crate) const LARGE: usize = 768 << 10;

pub(crate) struct Client {
    stream: TcpStream,
    random: Random,
    /// The expected reply: the `len` bytes to send, followed by their checksum.
    expected: Vec<u8>,
    len: usize,
    sent: usize,
    received: usize,
}

impl Client {
    pub(crate) fn connect(to: SocketAddr, len: usize, mut random: Random) -> io::Result<Client> {
        let socket = fd_exhaustion::retry_on_emfile(|| {
            Socket::new(Domain::for_address(to), Type::STREAM, None)
        })?;
        socket.connect(&to.into())?;
        let stream = TcpStream::from(socket);
        stream.set_nonblocking(true)?;
        stream.set_nodelay(true)?;
        SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER)?;
        counts::CONNECTIONS.add(1);

        let mut expected = random.bytes(len);
        let mut checksum = Checksum::EMPTY;
        checksum.add(&expected);
        expected.extend(checksum.bytes());
        Ok(Client { stream, random, expected, len, sent: 0, received: 0 })
    }

    /// Sends one piece of the payload, and shuts down writing after the last piece. Returns whether
    /// anything was sent.
    pub(crate) fn send(&mut self) -> io::Result<bool> {
        if self.sent == self.len {
            return Ok(false);
        }
        let end = self.len.min(self.sent + self.random.size(17));
        match self.stream.write(&self.expected[self.sent..end]) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            result => self.sent += result?,
        }
        if self.sent == self.len {
            self.stream.shutdown(Shutdown::Write)?;
        }
        Ok(true)
    }

    /// Reads and checks all available input. Returns whether the server has closed.
    pub(crate) fn receive(&mut self) -> io::Result<bool> {
        let mut buffer = [0; 32 << 10];
        loop {
            let len = match self.stream.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
                result => result?,
            };
            let (at, rest) = (self.received, &self.expected[self.received..]);
            if len == 0 {
                assert!(rest.is_empty(), "{} bytes were lost after {at}", rest.len());
                return Ok(true);
            }
            assert!(rest.starts_with(&buffer[..len]), "wrong bytes in the {len} after {at}");
            self.received += len;
            counts::BYTES.add(len);
        }
    }

    /// Sends and receives until `enough` bytes have been sent, or until the server closes.
    fn exchange(&mut self, enough: usize) -> io::Result<()> {
        while self.sent < enough && !self.receive()? {
            if !self.send()? {
                let interest = if self.sent < self.len { Mask::BOTH } else { Mask::READABLE };
                ae_core::wait(&self.stream, interest, None)?;
            }
        }
        Ok(())
    }
}

/// Makes a series of connections. Each may stall for a while, and then either finishes or is reset.
pub(crate) fn churn(to: SocketAddr, mut random: Random) -> io::Result<()> {
    for _ in 0..random.within(2..10) {
        let (stall, reset) = (random.one_in(8), random.one_in(3));
        let len = if stall { LARGE } else { random.size(17) };
        let mut client = Client::connect(to, len, random.split())?;
        if reset {
            // Set the linger option before sending: macOS and illumos refuse options after a
            // shutdown.
            SockRef::from(&client.stream).set_linger(Some(Duration::ZERO))?;
        }
        if stall {
            counts::STALLS.add(1);
            for _ in 0..6 {
                while client.send()? {}
                thread::sleep(random.millis(10));
            }
        }
        if reset {
            counts::RESETS.add(1);
            client.exchange(random.within(0..len + 1))?;
        } else {
            client.exchange(usize::MAX)?;
        }
        drop(client);
        thread::sleep(random.millis(10));
    }
    Ok(())
}
