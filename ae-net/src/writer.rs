//! A connection as an [`io::Write`].

use std::{fmt, io};

use ae_core::{ApiState, EventLoop};

use crate::{Conn, Net};

/// An [`io::Write`] that queues its bytes on a connection. [`Net::writer`] makes one.
///
/// A write takes everything or fails, as [`Net::write`] does. `flush` does nothing, since output
/// leaves before the loop next sleeps.
pub struct Writer<'a, S, B> {
    pub(crate) el: &'a mut EventLoop<S, B>,
    pub(crate) conn: Conn,
}

impl<S: 'static, B: ApiState> io::Write for Writer<'_, S, B> {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.el.write(self.conn, data).map(|_| data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<S, B> fmt::Debug for Writer<'_, S, B> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Writer").field(&self.conn).finish()
    }
}
