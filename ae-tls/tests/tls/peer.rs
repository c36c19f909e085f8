//! The other end: rustls on a blocking socket. It reads only when it is told to.

use std::io::{self, ErrorKind, Read, Write};

use rustls::{AlertDescription, Connection};
use socket2::Socket;

pub(crate) struct Peer {
    pub(crate) tls: Connection,
    pub(crate) socket: Socket,
}

impl Peer {
    pub(crate) fn new(mut tls: Connection, socket: Socket) -> Peer {
        tls.set_buffer_limit(None);
        Peer { tls, socket }
    }

    pub(crate) fn handshake(&mut self) -> io::Result<()> {
        while self.tls.is_handshaking() {
            self.flush()?;
            if self.receive()? == 0 {
                return Err(ErrorKind::UnexpectedEof.into());
            }
        }
        self.flush()
    }

    /// Reads from the socket once, and answers a bad record with its alert.
    pub(crate) fn receive(&mut self) -> io::Result<usize> {
        let count = uninterrupted(|| self.tls.read_tls(&mut self.socket))?;
        if let Err(error) = self.tls.process_new_packets() {
            _ = self.flush();
            return Err(io::Error::new(ErrorKind::InvalidData, error));
        }
        Ok(count)
    }

    pub(crate) fn send(&mut self, data: impl AsRef<[u8]>) {
        self.write_all(data.as_ref()).unwrap();
    }

    /// The records of `data`, and any that wait before them, which are not sent.
    pub(crate) fn seal(&mut self, data: &[u8]) -> Vec<u8> {
        self.tls.writer().write_all(data).unwrap();
        let mut records = Vec::new();
        while self.tls.wants_write() {
            self.tls.write_tls(&mut records).unwrap();
        }
        records
    }

    /// Sends a record with one wrong bit, behind the good ones of `before`.
    pub(crate) fn corrupt(&mut self, before: &[u8]) {
        let mut records = [self.seal(before), self.seal(b"never seen")].concat();
        *records.last_mut().unwrap() ^= 1;
        self.socket.write_all(&records).unwrap();
    }

    pub(crate) fn close_notify(&mut self) {
        self.tls.send_close_notify();
        self.flush().unwrap();
    }

    #[track_caller]
    pub(crate) fn expect(&mut self, expected: impl AsRef<[u8]>) {
        let mut got = vec![0; expected.as_ref().len()];
        self.read_exact(&mut got).unwrap();
        assert!(got == expected.as_ref(), "other bytes came");
    }

    /// Everything up to close_notify.
    #[track_caller]
    pub(crate) fn rest(&mut self) -> Vec<u8> {
        let mut rest = Vec::new();
        self.read_to_end(&mut rest).unwrap();
        rest
    }

    /// Everything up to an end that is not close_notify, and that end.
    #[track_caller]
    pub(crate) fn rest_until_cut(&mut self) -> (Vec<u8>, io::Error) {
        let mut rest = Vec::new();
        let error = self.read_to_end(&mut rest).expect_err("close_notify came");
        assert_ne!(error.kind(), ErrorKind::WouldBlock, "the stream did not end");
        (rest, error)
    }
}

impl Read for Peer {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match self.tls.reader().read(buffer) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => self.receive()?,
                result => return result,
            };
        }
    }
}

impl Write for Peer {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        let count = self.tls.writer().write(&data[..data.len().min(64 << 10)])?;
        self.flush().map(|()| count)
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.tls.wants_write() {
            uninterrupted(|| self.tls.write_tls(&mut self.socket))?;
        }
        Ok(())
    }
}

/// Retries `call` on `EINTR`. The socket has timeouts, so the kernel does not restart its calls, and
/// an io_uring interrupts the thread that dropped it a little later.
fn uninterrupted(mut call: impl FnMut() -> io::Result<usize>) -> io::Result<usize> {
    loop {
        match call() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            result => return result,
        }
    }
}

#[track_caller]
pub(crate) fn rustls_error(error: &io::Error) -> &rustls::Error {
    let inner = error.get_ref().and_then(|inner| inner.downcast_ref());
    inner.unwrap_or_else(|| panic!("{error:?} is not from rustls"))
}

#[track_caller]
pub(crate) fn alert(error: &io::Error) -> AlertDescription {
    let rustls::Error::AlertReceived(alert) = rustls_error(error) else {
        panic!("{error:?} is not an alert");
    };
    *alert
}
