//! The client of a download. It checks each byte, and records how the reply ended.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::thread;
use std::time::{Duration, Instant};

use socket2::{Socket, Type};

use super::check::{self, Outcome};
use super::server::Addresses;
use super::{Download, Reading, Sending, Transport};
use crate::{counts, fd_exhaustion};

/// The most that one read takes. The receive buffer is no larger, so that most of a reply waits at
/// the server, and each read opens the TCP window.
const READ_SIZE: usize = 16 << 10;

pub(crate) struct Reader<'a> {
    socket: Socket,
    download: &'a Download,
    outcome: Outcome,
    /// The time just before the request was sent, or the latest read began.
    last_read: Instant,
}

/// Requests `download`, reads it in the way that its kind says, and checks the result.
pub(crate) fn run(addresses: &Addresses, download: &Download) -> io::Result<()> {
    let mut reader = Reader::request(addresses, download)?;
    let outcome = match download.kind.reading {
        Reading::Slowly => reader.read_to_end(download.pause)?,
        Reading::AfterStall => {
            while download.reason.get().is_none() {
                thread::sleep(download.pause);
                reader.heartbeat()?;
            }
            reader.read_to_end(Duration::from_micros(100))?
        }
    };
    check::after_close(download, outcome, download.reason.wait());
    Ok(())
}

impl<'a> Reader<'a> {
    pub(crate) fn request(addresses: &Addresses, download: &'a Download) -> io::Result<Reader<'a>> {
        let address = match download.kind.transport {
            Transport::Tcp => &addresses.tcp,
            Transport::Unix => &addresses.unix,
        };
        let mut socket =
            fd_exhaustion::retry_on_emfile(|| Socket::new(address.domain(), Type::STREAM, None))?;
        // TCP chooses its window during the handshake, so set the buffer size before connecting.
        socket.set_recv_buffer_size(READ_SIZE)?;
        socket.connect(address)?;
        socket.set_nonblocking(true)?;
        if download.kind.transport == Transport::Tcp {
            socket.set_tcp_nodelay(true)?;
        }
        counts::CONNECTIONS.add(1);

        let last_read = Instant::now();
        socket.write_all(&[download.id])?;
        if download.kind.sending == Sending::HalfClose {
            match socket.shutdown(Shutdown::Write) {
                // If this thread was descheduled for long, the server has already timed out.
                Err(error) if error.kind() == ErrorKind::NotConnected => {}
                result => result?,
            }
        }
        Ok(Reader { socket, download, outcome: Outcome::default(), last_read })
    }

    /// Reads and checks what is left of a reply whose server has been dropped.
    pub(crate) fn finish_after_drop(self) -> io::Result<()> {
        let download = self.download;
        check::after_drop(download, self.read_to_end(Duration::from_micros(100))?);
        Ok(())
    }

    /// Sleeps for `pause` before each read, and closes the socket after the last.
    fn read_to_end(mut self, pause: Duration) -> io::Result<Outcome> {
        loop {
            thread::sleep(pause);
            self.heartbeat()?;
            if self.read()? {
                return Ok(self.outcome);
            }
        }
    }

    fn heartbeat(&mut self) -> io::Result<()> {
        if self.download.kind.sending != Sending::Heartbeats {
            return Ok(());
        }
        match self.socket.write(b".") {
            // The kernel reports a reset only once. Record it here, as the reads will see a normal
            // EOF.
            Err(error) if error.kind() == ErrorKind::ConnectionReset => self.outcome.reset = true,
            Err(error) if matches!(error.kind(), ErrorKind::BrokenPipe | ErrorKind::WouldBlock) => {
            }
            result => _ = result?,
        }
        Ok(())
    }

    /// Reads once, and returns whether the reply has ended.
    fn read(&mut self) -> io::Result<bool> {
        let mut buffer = [0; READ_SIZE];
        let began = Instant::now();
        let result = self.socket.read(&mut buffer);
        self.outcome.longest_gap = self.outcome.longest_gap.max(self.last_read.elapsed());
        self.last_read = began;
        let len = match result {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(false),
            Err(error) if error.kind() == ErrorKind::ConnectionReset => {
                self.outcome.reset = true;
                return Ok(true);
            }
            result => result?,
        };
        let (at, kind) = (self.outcome.received, self.download.kind);
        let right = self.download.reply[at..].starts_with(&buffer[..len]);
        assert!(right, "wrong bytes in the {len} after {at}: {kind:?}");
        self.outcome.received += len;
        counts::BYTES.add(len);
        Ok(len == 0)
    }
}
