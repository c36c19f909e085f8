//! A rustls connection as a filter of `ae-net`.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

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
}

impl TlsFilter {
    pub(crate) fn new(mut connection: Connection, expected_name: Option<String>) -> TlsFilter {
        // rustls needs no limit of its own, because ae-net gives it one batch at a time.
        connection.set_buffer_limit(None);
        TlsFilter { connection, expected_name, error: None }
    }

    /// Reads the socket once, and processes the complete records. `eof_message` is the message of
    /// the error if the stream has ended.
    fn take_records(&mut self, socket: &mut dyn Read, eof_message: &str) -> io::Result<()> {
        if let Some(error) = &self.error {
            return Err(io::Error::new(ErrorKind::InvalidData, error.clone()));
        }
        if self.connection.read_tls(socket)? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, eof_message));
        }
        self.error = self.connection.process_new_packets().err();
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
        self.connection.writer().write_vectored(plain)
    }

    fn end(&mut self) {
        self.connection.send_close_notify();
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
