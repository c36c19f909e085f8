//! The server under test. It echoes its input, and after the client's EOF sends a checksum of it.

use std::io;
use std::net::{SocketAddr, TcpListener};

use ae_core::{ApiState, Io};
use ae_net::{Listener, Net};

use crate::state::Loop;
use crate::{bare, net};

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub(crate) enum Layer {
    Bare,
    Net,
}

impl Layer {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Layer::Bare => "bare",
            Layer::Net => "net",
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Server {
    Bare(Io<TcpListener>),
    Net(Listener),
}

impl Server {
    /// Listens on a free port of the loopback interface.
    pub(crate) fn start<B: ApiState>(
        el: &mut Loop<B>,
        layer: Layer,
    ) -> io::Result<(Server, SocketAddr)> {
        let any_port = SocketAddr::from(([127, 0, 0, 1], 0));
        Ok(match layer {
            Layer::Bare => {
                let listener = bare::listen(el, any_port)?;
                (Server::Bare(listener), el[listener].local_addr()?)
            }
            Layer::Net => {
                let listener = el.listen(any_port, net::service())?;
                (Server::Net(listener), el.listener_address(listener)?.tcp().expect("it is TCP"))
            }
        })
    }

    pub(crate) fn stop_listening<B: ApiState>(self, el: &mut Loop<B>) -> io::Result<()> {
        match self {
            Server::Bare(listener) => Ok(el.remove(listener).map(drop)?),
            Server::Net(listener) => el.close_listener(listener),
        }
    }
}
