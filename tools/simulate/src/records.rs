//! A filter with the shape of TLS and none of its cost: a handshake, records, a message of its own
//! after the handshake, a mark at the end, and an alert for a bad record.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, Read, Write};
use std::rc::Rc;
use std::time::Duration;

use ae_net::Filter;
use ae_testkit::sim::Control;

use crate::session::Session;

const HELLO: u8 = 1;
const TICKET: u8 = 2;
const DATA: u8 = 3;
const END: u8 = 4;
const ALERT: u8 = 5;

/// The virtual time that a loop's filters spend on the hellos that they receive.
pub(crate) struct Effort {
    pub(crate) clock: Control,
    pub(crate) per_hello: Duration,
    /// How much has been spent since the judge last looked.
    pub(crate) spent: Cell<Duration>,
}

#[derive(Default)]
pub(crate) struct Records {
    /// A peer has none, because it does not hold the loop up.
    effort: Option<Rc<Effort>>,
    is_client: bool,
    /// How many of the three hellos, which the client begins, have been sent or received.
    hellos: u8,
    incoming: Vec<u8>,
    plain: VecDeque<u8>,
    outgoing: VecDeque<u8>,
    peer_has_ended: bool,
    error: Option<&'static str>,
}

impl Records {
    pub(crate) fn new(is_client: bool, effort: Option<Rc<Effort>>) -> Records {
        let mut records = Records { is_client, effort, ..Records::default() };
        if is_client {
            records.say_hello();
        }
        records
    }

    fn queue(&mut self, kind: u8, body: &[u8]) {
        self.outgoing.extend([kind].iter().chain(&(body.len() as u16).to_be_bytes()).chain(body));
    }

    fn say_hello(&mut self) {
        self.hellos += 1;
        self.queue(HELLO, &[0; 40]);
    }

    fn decode(&mut self, wire: &[u8]) {
        self.incoming.extend(wire);
        while let (&[kind, high, low, ref rest @ ..], None, false) =
            (&self.incoming[..], self.error, self.peer_has_ended)
            && let Some(body) = rest.get(..u16::from_be_bytes([high, low]).into())
        {
            let len = body.len();
            match kind {
                HELLO if self.hellos < 3 => {
                    if let Some(effort) = &self.effort {
                        effort.clock.advance(effort.per_hello);
                        effort.spent.update(|spent| spent + effort.per_hello);
                    }
                    self.hellos += 1;
                    if self.hellos < 3 { self.say_hello() } else { self.queue(TICKET, &[0; 20]) }
                }
                TICKET if self.is_client => {}
                DATA if self.hellos == 3 => self.plain.extend(body),
                END => self.peer_has_ended = true,
                ALERT => self.error = Some("received fatal alert"),
                _ => {
                    self.error = Some("bad record");
                    self.queue(ALERT, &[]);
                }
            }
            self.incoming.drain(..3 + len);
        }
    }

    fn check(&self) -> io::Result<()> {
        self.error.map_or(Ok(()), |error| Err(io::Error::new(ErrorKind::InvalidData, error)))
    }

    fn read_records(&mut self, socket: &mut dyn Read) -> io::Result<()> {
        self.check()?;
        let mut wire = [0; 2048];
        match if self.peer_has_ended { 0 } else { socket.read(&mut wire)? } {
            0 => Err(ErrorKind::UnexpectedEof.into()),
            count => {
                self.decode(&wire[..count]);
                Ok(())
            }
        }
    }
}

impl Filter for Records {
    fn handshake(&mut self, socket: &mut dyn Read) -> io::Result<()> {
        while self.hellos < 3 {
            self.read_records(socket)?;
        }
        Ok(())
    }

    fn read(&mut self, socket: &mut dyn Read, plain: &mut [u8]) -> io::Result<usize> {
        while self.plain.is_empty() && !self.peer_has_ended {
            self.read_records(socket)?;
        }
        self.plain.read(plain)
    }

    fn write(&mut self, plain: &[IoSlice<'_>]) -> io::Result<usize> {
        ensure!(self.hellos == 3, "the filter is given output during its handshake");
        ensure!(plain.iter().all(|slice| !slice.is_empty()), "the filter is given an empty slice");
        self.check()?;
        plain.iter().for_each(|slice| Session::write(self, slice));
        Ok(plain.iter().map(|slice| slice.len()).sum())
    }

    fn end(&mut self) {
        self.queue(END, &[]);
    }

    fn has_output(&self) -> bool {
        !self.outgoing.is_empty()
    }

    fn flush(&mut self, socket: &mut dyn Write) -> io::Result<()> {
        while self.has_output() {
            let count = socket.write(self.outgoing.as_slices().0)?;
            self.outgoing.drain(..count);
        }
        Ok(())
    }
}

impl Session for Records {
    fn is_ready(&self) -> bool {
        self.hellos == 3
    }

    fn take(&mut self, wire: &[u8], plain: &mut Vec<u8>) -> Result<bool, ()> {
        self.decode(wire);
        plain.extend(self.plain.drain(..));
        self.check().map(|()| self.peer_has_ended).map_err(drop)
    }

    fn write(&mut self, plain: &[u8]) {
        plain.chunks(10_000).for_each(|body| self.queue(DATA, body));
    }

    fn end(&mut self) {
        Filter::end(self);
    }

    fn bad_record(&self) -> &'static [u8] {
        &[99, 0, 1, 0]
    }

    fn alert(&mut self) {
        self.queue(ALERT, &[]);
    }

    fn output(&mut self, wire: &mut VecDeque<u8>) {
        wire.append(&mut self.outgoing);
    }
}
