//! Queueing output, and the flush that sends it once per turn.

use std::net::Shutdown;
use std::rc::Rc;
use std::time::Duration;
use std::{io, mem};

use ae_core::{ApiState, Event, EventLoop};
use socket2::Socket;

use crate::Reason;
use crate::connection::{Connection, Half, Phase, try_later};
use crate::hub::{Hub, Notice};

/// The most that one connection sends in a turn.
const WRITE_SIZE: usize = 1 << 20;
/// How long a send waits when the kernel is short of memory.
const RETRY: Duration = Duration::from_millis(25);

/// Whether a connection should be given more output.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Flow {
    /// Yes.
    Open,
    /// The write was queued, but the output has reached the high mark. Hold back its source until
    /// [`on_drained`](crate::Service::on_drained).
    Full,
}

impl Flow {
    /// Whether this is [`Full`](Self::Full).
    pub fn is_full(self) -> bool {
        self == Flow::Full
    }
}

/// The last before-sleep hook. It calls no callback, so nothing is sent that the hooks before it
/// have not seen.
pub(crate) fn flush_all<S: 'static, B: ApiState>(el: &mut EventLoop<S, B>, _: &mut S) {
    let count = Hub::of(el).dirty.borrow().len();
    for _ in 0..count {
        let Some(connection) = Hub::of(el).dirty.borrow_mut().pop_front() else { break };
        if let Err(error) = connection.flush(el) {
            connection.finish(el, Reason::Error(error));
        }
    }
}

/// The socket has room. Its output may hold replies of this very turn, so it waits for the flush.
pub(crate) fn on_writable<S: 'static, B: ApiState>(
    el: &mut EventLoop<S, B>,
    _: &mut S,
    event: Event<Socket>,
) {
    let Ok(connection) = Hub::find(el, event.io()) else { return };
    if connection.state().phase == Phase::Opening {
        return connection.on_connected(el);
    }
    connection.state().blocked = false;
    connection.mark_dirty(el);
    connection.update_interest(el);
}

impl<S: 'static, B: ApiState> Connection<S, B> {
    #[inline]
    pub(crate) fn write(
        self: &Rc<Self>,
        el: &mut EventLoop<S, B>,
        data: &[u8],
    ) -> io::Result<Flow> {
        let (mut own, limits) = (self.state(), self.limits());
        if own.writing != Half::Flowing {
            let closing = "cannot write to a connection after `close` or `close_write`";
            return Err(io::Error::new(io::ErrorKind::BrokenPipe, closing));
        }
        // Refusing only this write would leave a hole in the stream.
        if own.output.len() + data.len() > limits.max_output {
            drop(own);
            self.finish(el, Reason::OutputLimit);
            return Err(io::Error::new(
                io::ErrorKind::QuotaExceeded,
                Reason::OutputLimit.to_string(),
            ));
        }
        own.output.push(data);
        own.full |= own.output.len() >= limits.high_mark;
        let full = own.full;
        drop(own);
        self.mark_dirty(el);
        if !full {
            return Ok(Flow::Open);
        }
        self.update_interest(el);
        Ok(Flow::Full)
    }

    #[inline]
    pub(crate) fn mark_dirty(self: &Rc<Self>, el: &EventLoop<S, B>) {
        if !mem::replace(&mut self.state().dirty, true) {
            Hub::of(el).dirty.borrow_mut().push_back(Rc::clone(self));
        }
    }

    /// The socket stays writable while the kernel is short of memory, so waiting for room would spin.
    #[cold]
    fn wait_for_memory(self: &Rc<Self>, el: &mut EventLoop<S, B>) {
        self.state().starved = true;
        let connection = Rc::clone(self);
        el.call_after(RETRY, move |el, _| {
            connection.state().starved = false;
            connection.mark_dirty(el);
        });
    }

    fn flush(self: &Rc<Self>, el: &mut EventLoop<S, B>) -> io::Result<()> {
        let mut own = self.state();
        own.dirty = false;
        if own.phase != Phase::Open || own.blocked || own.starved {
            return Ok(());
        }
        let len = own.output.len().min(WRITE_SIZE);
        if len > 0 {
            let sent = match self.send(el, &own.output[..len]) {
                Err(error) if try_later(&error) => 0,
                Err(error) if is_shortage(&error) => {
                    drop(own);
                    self.wait_for_memory(el);
                    return Ok(());
                }
                result => result?,
            };
            if sent > 0 {
                own.output.consume(sent);
                self.note_sent(el, &mut own);
            }
            own.blocked = sent < len;
        }
        let ending = own.output.is_empty() && own.writing == Half::Ending;
        if ending || len == 0 {
            match self.check_sent(el) {
                Err(error) if !try_later(&error) => return Err(error),
                Err(_) => own.blocked = ending,
                Ok(()) if ending => own.writing = Half::Ended,
                Ok(()) => {}
            }
        }

        let peer_done =
            own.reading == Half::Ended || own.reading == Half::Ending && own.closing.is_some();
        if own.writing == Half::Ended && peer_done {
            let reason = own.closing.take().unwrap_or(Reason::PeerClosed);
            drop(own);
            self.finish(el, reason);
            return Ok(());
        }
        let just_ended = ending && own.writing == Half::Ended;
        let lingers = just_ended && own.closing.is_some();
        let drained = own.full && own.output.len() <= self.limits().low_mark;
        let tell = drained && own.writing == Half::Flowing && self.service.on_drained.is_some();
        let more = !own.output.is_empty() && !own.blocked;
        own.full &= !drained;
        drop(own);

        if just_ended {
            // If the peer is gone, reading will say so, after whatever it sent before.
            _ = el[self.io].shutdown(Shutdown::Write);
        }
        if lingers {
            self.restart_timer(el);
        }
        if more {
            self.mark_dirty(el);
            Hub::stay_awake(el);
        }
        if tell {
            Hub::notify(el, self, Notice::Drained);
        }
        match drained {
            true => self.reconsider_input(el),
            false => self.update_interest(el),
        }
        Ok(())
    }
}

fn is_shortage(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::ENOBUFS | libc::ENOMEM))
}
