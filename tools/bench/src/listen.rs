//! How a worker that is a server listens, and tells the runner its port.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use ae_core::{ApiState, EventLoop};
use ae_net::{Net, Service};
use anyhow::{Context, Result};
use socket2::{Domain, Socket, Type};

/// Serves with ae-net until the worker is killed.
pub(crate) fn with_ae<S: Default + 'static, B: ApiState>(
    mut el: EventLoop<S, B>,
    service: Service<S, B>,
) -> Result<()> {
    let listener = el.listen((Ipv4Addr::LOCALHOST, 0), service)?;
    println!("ready {}", el.listener_address(listener)?.tcp().context("it is TCP")?.port());
    Ok(el.run(&mut S::default())?)
}

/// Serves on a tokio runtime of one thread, with a task for each connection.
pub(crate) fn with_tokio<T>(mut task: impl FnMut(tokio::net::TcpStream) -> T) -> Result<()>
where
    T: Future<Output: Send> + Send + 'static,
{
    let runtime = tokio::runtime::Builder::new_current_thread().enable_io().build()?;
    runtime.block_on(async {
        let listener = tokio::net::TcpListener::from_std(socket()?)?;
        loop {
            tokio::spawn(task(listener.accept().await?.0));
        }
    })
}

/// A listener that does not block. Connections inherit `TCP_NODELAY`, as they do in ae-net.
pub(crate) fn socket() -> Result<TcpListener> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM.nonblocking(), None)?;
    socket.set_tcp_nodelay(true)?;
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    socket.listen(65_535)?;
    let listener = TcpListener::from(socket);
    println!("ready {}", listener.local_addr()?.port());
    Ok(listener)
}
