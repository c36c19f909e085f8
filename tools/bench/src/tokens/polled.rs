//! Tokens on mio and calloop.

use std::os::fd::AsRawFd;

use anyhow::Result;
use calloop::generic::Generic;
use calloop::{EventSource, Mode, PostAction, Readiness, TokenFactory};
use mio::unix::SourceFd;

use super::ring::{Node, Ring, Workload};

/// `read` is [`Ring::drain`], since mio promises another event only after a read that would block.
/// For the bound it is [`Ring::take`], which relies on how epoll treats a short read of a stream.
pub(super) fn mio(ring: &'static Ring, read: impl Fn(&Ring, &Node)) -> Result<()> {
    use mio::{Events, Interest, Poll, Token};

    let mut poll = Poll::new()?;
    let mut events = Events::with_capacity(1024);
    for (index, node) in ring.nodes.iter().enumerate() {
        let fd = node.fd.as_raw_fd();
        poll.registry().register(&mut SourceFd(&fd), Token(index), Interest::READABLE)?;
    }
    let holding = match ring.shape.workload {
        Workload::Chain => None,
        Workload::Toggle => Some(Interest::READABLE | Interest::WRITABLE),
        Workload::Flip => Some(Interest::WRITABLE),
    };
    ring.serve(|| {
        while ring.is_busy() {
            poll.poll(&mut events, None)?;
            for event in &events {
                let node = &ring.nodes[event.token().0];
                let Some(mut interest) = holding else {
                    read(ring, node);
                    ring.give(node);
                    continue;
                };
                if event.is_readable() {
                    read(ring, node);
                }
                if event.is_writable() {
                    ring.give(node);
                    interest = Interest::READABLE;
                }
                let fd = node.fd.as_raw_fd();
                poll.registry().reregister(&mut SourceFd(&fd), event.token(), interest)?;
            }
        }
        Ok(())
    })
}

pub(super) fn calloop(ring: &'static Ring) -> Result<()> {
    use calloop::{EventLoop, Interest};

    let mut el = EventLoop::<()>::try_new()?;
    let holding = match ring.shape.workload {
        Workload::Chain => None,
        Workload::Toggle => Some(Interest::BOTH),
        Workload::Flip => Some(Interest::WRITE),
    };
    for node in &ring.nodes {
        let socket = Generic::new(node.fd, Interest::READ, Mode::Level);
        if let Some(holding) = holding {
            let source = Switching { socket, ring, node, holding };
            el.handle().insert_source(source, |(), (), ()| {}).map_err(|refusal| refusal.error)?;
        } else {
            let inserted = el.handle().insert_source(socket, move |_, _, ()| {
                ring.take(node);
                ring.give(node);
                Ok(PostAction::Continue)
            });
            inserted.map_err(|refusal| refusal.error)?;
        }
    }
    ring.serve(|| {
        while ring.is_busy() {
            el.dispatch(None, &mut ())?;
        }
        Ok(())
    })
}

/// A callback cannot reach its source's interest, so calloop has a source of one's own change it.
struct Switching {
    socket: Generic<std::os::fd::BorrowedFd<'static>>,
    ring: &'static Ring,
    node: &'static Node,
    /// The interest while a token is held.
    holding: calloop::Interest,
}

impl EventSource for Switching {
    type Event = ();
    type Metadata = ();
    type Ret = ();
    type Error = std::io::Error;

    fn process_events<F: FnMut((), &mut ())>(
        &mut self,
        readiness: Readiness,
        token: calloop::Token,
        _: F,
    ) -> std::io::Result<PostAction> {
        let action = self.socket.process_events(readiness, token, |ready, _| {
            if ready.readable {
                self.ring.take(self.node);
            }
            if ready.writable {
                self.ring.give(self.node);
            }
            Ok(PostAction::Reregister)
        })?;
        let holds = self.node.holds_tokens();
        self.socket.interest = if holds { self.holding } else { calloop::Interest::READ };
        Ok(action)
    }

    fn register(
        &mut self,
        poll: &mut calloop::Poll,
        tokens: &mut TokenFactory,
    ) -> calloop::Result<()> {
        self.socket.register(poll, tokens)
    }

    fn reregister(
        &mut self,
        poll: &mut calloop::Poll,
        tokens: &mut TokenFactory,
    ) -> calloop::Result<()> {
        self.socket.reregister(poll, tokens)
    }

    fn unregister(&mut self, poll: &mut calloop::Poll) -> calloop::Result<()> {
        self.socket.unregister(poll)
    }
}
