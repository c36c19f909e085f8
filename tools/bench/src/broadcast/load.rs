//! Sends the message, and reads it on one connection after the other while the rest wait.

use std::io::{Read, Write};

use anyhow::{Result, ensure};

use super::{GREETING, SIZE};
use crate::load::connect;
use crate::load::payload::payload;
use crate::{usage, worker};

pub(super) fn run(connections: usize, port: u16, pid: u32) -> Result<()> {
    let join = |_| {
        let (mut stream, mut greeting) = (connect(port)?, [0]);
        stream.read_exact(&mut greeting)?;
        ensure!(greeting == GREETING, "the server began with {greeting:?}");
        Ok(stream)
    };
    let mut streams = (0..connections).map(join).collect::<Result<Vec<_>>>()?;
    let (message, mut received) = (payload(0, SIZE), vec![0; SIZE]);
    worker::serve(|| {
        streams[0].write_all(message)?;
        for stream in &mut streams {
            stream.read_exact(&mut received)?;
            ensure!(received == message, "a connection did not get the message");
        }
        Ok(vec![usage::peak_resident(pid)? / 1e6])
    })
}
