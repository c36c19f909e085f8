//! Taking a socket out of the loop without closing it.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::rc::Rc;

use ae_core::{ApiState, EventLoop, Mask};

use super::Wire;
use crate::error::{self, is_retryable};
use crate::sim::{self, Poller};

pub(crate) enum Released {
    Real(OwnedFd),
    Simulated(sim::Socket),
}

impl Released {
    pub(crate) fn into_fd(self) -> io::Result<OwnedFd> {
        if let Released::Real(fd) = self { Ok(fd) } else { Err(error::no_socket()) }
    }
}

impl Wire {
    /// Stops watching the socket, and returns the input and the output that a backend with completions
    /// holds. If that fails, the backend still has both.
    pub(crate) fn take_from_backend<S: 'static, B: ApiState>(
        &self,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<(Vec<u8>, Vec<u8>)> {
        self.watch(el, Mask::NONE)?;
        let wire = match self {
            Wire::Real(wire) => wire,
            Wire::Simulated(socket) => return Ok((Vec::new(), socket.take_held()?)),
        };
        // Once the backend knows that the socket is not watched, it receives no more.
        el.flush_interest()?;
        let Some(mut socket) = wire.completions(el) else { return Ok(Default::default()) };
        let output = match socket.flush() {
            // The backend has taken this error from the socket, so a new owner would not learn of it.
            Err(error) if !is_retryable(&error) => return Err(error),
            // This is asked even with no output, because a backend that refuses may not count its input.
            _ => socket.take_unsent()?,
        };
        let mut input = vec![0; socket.unread()];
        socket.read_exact(&mut input).map(|()| (input, output))
    }

    /// Removes the socket from the loop. If the backend refuses that, the socket is reset.
    pub(crate) fn release<S: 'static, B: ApiState>(
        self,
        el: &mut EventLoop<S, B>,
    ) -> io::Result<Released> {
        match self {
            Wire::Real(ref wire) => match el.remove(wire.io) {
                Ok(watched) => {
                    drop(self);
                    Ok(Released::Real(
                        Rc::into_inner(watched)
                            .expect("the wire had the only other reference")
                            .into(),
                    ))
                }
                Err(error) => {
                    self.close(el, crate::machine::Close::Reset);
                    Err(error.into())
                }
            },
            Wire::Simulated(socket) => {
                Poller::of(el).inspect(|poller| poller.forget(&socket));
                Ok(Released::Simulated(socket))
            }
        }
    }
}
