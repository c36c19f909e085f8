//! The servers that broadcast. Each prints `ready PORT`, and serves until it is killed.

use std::collections::HashSet;
use std::os::fd::AsFd;

use ae_core::{ApiState, EventLoop};
use ae_net::{Conn, Net};
use anyhow::{Result, bail};
use bytes::Bytes;
use socket2::SockRef;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::broadcast;

use super::{GREETING, SIZE};
use crate::case::skip;
use crate::listen;

pub(super) fn run(name: &str) -> Result<()> {
    match name {
        "ae-epoll" => ours::<ae_epoll::Epoll>(),
        "ae-uring" => ours::<ae_uring::Uring>(),
        "tokio" => tokio(),
        _ => bail!("no server is called {name}"),
    }
}

/// On loopback the kernel would take the whole message at once, and the server would queue nothing.
fn limit_send_buffer(socket: impl AsFd) {
    SockRef::from(&socket).set_send_buffer_size(128 << 10).expect("a socket has a send buffer");
}

fn ours<B: ApiState>() -> Result<()> {
    let el = EventLoop::<HashSet<Conn>, B>::new().map_err(skip)?;
    let service = el
        .service()
        .on_open(|el, members, conn| {
            limit_send_buffer(el.socket(conn).expect("it has just opened"));
            members.insert(conn);
            _ = el.write(conn, GREETING);
        })
        .on_data(|el, members, _, data| {
            let Some(message) = data.get(..SIZE).map(Bytes::copy_from_slice) else { return 0 };
            members.iter().for_each(|&member| _ = el.write_shared(member, message.clone()));
            SIZE
        })
        .on_close(|_, members, conn, _| _ = members.remove(&conn));
    listen::with_ae(el, service)
}

fn tokio() -> Result<()> {
    let channel = broadcast::Sender::<Bytes>::new(1);
    listen::with_tokio(|stream| {
        limit_send_buffer(&stream);
        let (mut reader, mut writer) = stream.into_split();
        let (sender, mut receiver) = (channel.clone(), channel.subscribe());
        tokio::spawn(async move {
            // The buffer grows with what arrives, so a silent connection has next to none.
            let mut message = Vec::new();
            while let Ok(SIZE) = (&mut reader).take(SIZE as u64).read_to_end(&mut message).await {
                _ = sender.send(std::mem::take(&mut message).into());
            }
        });
        async move {
            writer.write_all(&GREETING).await?;
            while let Ok(message) = receiver.recv().await {
                writer.write_all(&message).await?;
            }
            std::io::Result::Ok(())
        }
    })
}
