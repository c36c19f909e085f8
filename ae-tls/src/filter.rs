//! A rustls connection as a filter of `ae-net`.

use std::io::{self, ErrorKind, IoSlice, Read, Write};

use ae_net::Filter;
use rustls::Connection;

pub(crate) struct TlsFilter {
    pub(crate) connection: Connection,
    /// The name that a client expects of the server. rustls tells only a server which one was asked for.
    pub(crate) expected_name: Option<String>,
    /// rustls has failed. The records before the bad one are still handed out first.
    error: Option<rustls::Error>,
}

impl TlsFilter {
    pub(crate) fn new(mut connection: Connection, expected_name: Option<String>) -> TlsFilter {
        // ae-net writes one batch at a time, which bounds this buffer.
        connection.set_buffer_limit(None);
        TlsFilter { connection, expected_name, error: None }
    }

    /// Reads once and processes the records that are whole. `cut_short` describes an end of the stream.
    fn take_records(&mut self, socket: &mut dyn Read, cut_short: &str) -> io::Result<()> {
        if let Some(error) = &self.error {
            return Err(io::Error::new(ErrorKind::InvalidData, error.clone()));
        }
        if self.connection.read_tls(socket)? == 0 {
            return Err(io::Error::new(ErrorKind::UnexpectedEof, cut_short));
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
        // rustls keeps 0-RTT data apart. It comes first, and only now that a replay is ruled out.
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
