//! Blocking clients, which each keep one request in flight and take turns to read their replies.

use std::io::{Read, Write};
use std::path::Path;

use anyhow::{Result, ensure};
use rustls::{ClientConnection, StreamOwned};

use super::{Exchange, identity};
use crate::load::payload::payload;
use crate::load::{connect, messages_in_a_slice, meter};
use crate::worker;

pub(super) fn run(exchange: Exchange, dir: &Path, port: u16, pid: u32) -> Result<()> {
    let Exchange { request, reply, connections, .. } = exchange;
    let config = identity::client_config(dir)?;
    let open = |_| {
        let session = ClientConnection::new(config.clone(), identity::NAME.try_into()?)?;
        Ok(StreamOwned::new(session, connect(port)?))
    };
    let mut streams = (0..connections).map(open).collect::<Result<Vec<_>>>()?;
    let mut received = vec![0; reply];
    let mut pass = |messages: usize| {
        for serial in 0..messages + connections {
            let stream = &mut streams[serial % connections];
            if serial >= connections {
                stream.read_exact(&mut received)?;
                ensure!(received == payload(0, reply), "the reply has other bytes");
            }
            if serial < messages {
                stream.write_all(payload(serial, request))?;
                stream.flush()?;
            }
        }
        Ok(())
    };
    let messages = messages_in_a_slice(request + reply);
    worker::serve(|| {
        pass(2 * connections)?;
        meter::measure(pid, messages, || pass(messages))
    })
}
