//! What is left of a request to send, or of a reply to receive.

use std::io::{self, ErrorKind, IoSlice, Write};

use anyhow::{Result, ensure};

/// A head, a payload and a trailer, each of which may be empty.
#[derive(Clone, Copy, Default)]
pub(super) struct Message(pub(super) [&'static [u8]; 3]);

impl Message {
    pub(super) fn of(bytes: &'static [u8]) -> Self {
        Self([bytes, &[], &[]])
    }

    pub(super) fn len(&self) -> usize {
        self.0.iter().map(|part| part.len()).sum()
    }

    /// Sends as much as `stream` takes.
    pub(super) fn send(&mut self, mut stream: impl Write) -> io::Result<()> {
        while self.len() > 0 {
            let mut sent = match stream.write_vectored(&self.0.map(IoSlice::new)) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                other => other?,
            };
            for part in &mut self.0 {
                let len = sent.min(part.len());
                (*part, sent) = (&part[len..], sent - len);
            }
        }
        Ok(())
    }

    /// Takes `bytes` off the front, which they must equal.
    pub(super) fn verify(&mut self, mut bytes: &[u8]) -> Result<()> {
        for part in &mut self.0 {
            let len = bytes.len().min(part.len());
            ensure!(bytes[..len] == part[..len], "the reply has wrong bytes in it");
            (*part, bytes) = (&part[len..], &bytes[len..]);
        }
        ensure!(bytes.is_empty(), "the reply is too long");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MESSAGE: Message = Message([b"$3\r\n", b"abc", b"\r\n"]);

    #[test]
    fn a_reply_may_be_cut_anywhere() {
        let whole = MESSAGE.0.concat();
        for cut in 0..whole.len() {
            let mut rest = MESSAGE;
            rest.verify(&whole[..cut]).unwrap();
            assert_eq!(rest.len(), whole.len() - cut);
            rest.verify(&whole[cut..]).unwrap();
            assert_eq!(rest.len(), 0);
        }
    }

    #[test]
    fn a_wrong_byte_or_an_extra_one_is_an_error() {
        assert!({ MESSAGE }.verify(b"$3\r\nabd").is_err());
        assert!({ MESSAGE }.verify(b"$3\r\nabc\r\n+").is_err());
    }
}
