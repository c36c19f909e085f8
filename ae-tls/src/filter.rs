//! A rustls connection as a filter of `ae-net`.

use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use ae_net::Filter;
use rustls::Connection;

pub(crate) struct TlsFilter {
    pub(crate) connection: Connection,
    /// The name that a client expects of the server. It is kept here because rustls reports the
    /// name only on the server's side.
    pub(crate) expected_name: Option<String>,
    /// The error with which rustls has failed. It is reported only after the plain text of the
    /// records before the bad one has been read.
    error: Option<rustls::Error>,
    has_sent_close_notify: bool,
}

impl TlsFilter {
    pub(crate) fn new(mut connection: Connection, expected_name: Option<String>) -> TlsFilter {
        // rustls needs no limit of its own, because ae-net gives it one batch at a time.
        connection.set_buffer_limit(None);
        TlsFilter { connection, expected_name, error: None, has_sent_close_notify: false }
    }

    fn check_error(&self) -> io::Result<()> {
        self.error
            .clone()
            .map_or(Ok(()), |error| Err(io::Error::new(ErrorKind::InvalidData, error)))
    }

    /// Reads the socket once, and processes the complete records. `eof_message` is the message of
    /// the error if the stream has ended.
    fn take_records(&mut self, socket: &mut dyn Read, eof_message: &str) -> io::Result<()> {
        self.check_error()?;
        if self.connection.read_tls(socket)? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, eof_message));
        }
        let mut process = || self.connection.process_new_packets().err();
        self.error = match self.has_sent_close_notify {
            // rustls 0.23 counts close_notify as a fatal alert, and a debug build asserts that it sends
            // only one. A bad record after our close_notify trips that assertion, which no call of
            // rustls avoids. The connection is only read for what it had decoded after that.
            true => {
                catch_unwind(AssertUnwindSafe(process)).unwrap_or(Some(rustls::Error::DecryptError))
            }
            false => process(),
        };
        Ok(())
    }
}

impl Filter for TlsFilter {
    fn handshake(&mut self, socket: &mut dyn Read) -> io::Result<()> {
        while self.connection.is_handshaking() {
            self.take_records(socket, "the peer closed the connection during the TLS handshake")?;
        }
        Ok(())
    }

    fn read(&mut self, socket: &mut dyn Read, plain: &mut [u8]) -> io::Result<usize> {
        // rustls keeps 0-RTT data in a separate buffer. That data comes first in the stream, and is
        // read only after the handshake, which rules out a replay.
        if let Connection::Server(server) = &mut self.connection
            && let Some(Ok(count @ 1..)) = server.early_data().map(|mut early| early.read(plain))
        {
            return Ok(count);
        }
        loop {
            match self.connection.reader().read(plain) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return result,
            }
            self.take_records(socket, "the peer ended the stream without TLS's close_notify")?;
        }
    }

    fn write(&mut self, plain: &[IoSlice<'_>]) -> io::Result<usize> {
        // Nothing may follow the alert that an error has queued.
        self.check_error()?;
        self.connection.writer().write_vectored(plain)
    }

    fn end(&mut self) {
        self.connection.send_close_notify();
        self.has_sent_close_notify = true;
    }

    fn has_output(&self) -> bool {
        self.connection.wants_write()
    }

    fn flush(&mut self, socket: &mut dyn Write) -> io::Result<()> {
        while self.connection.wants_write() {
            if self.connection.write_tls(socket)? == 0 {
                return Err(ErrorKind::WriteZero.into());
            }
        }
        Ok(())
    }
}
