//! Reporting handlers that block the loop for too long.

use std::fmt;
use std::os::fd::RawFd;
use std::time::Duration;

use crate::{ApiState, EventLoop};

/// The threshold, and the closure that receives the reports.
pub(crate) type SlowReport<S> = (Duration, Box<dyn FnMut(&mut S, SlowHandler)>);

/// What a handler was called for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum HandlerKind {
    /// A ready descriptor.
    File,
    /// A due timer.
    Timer,
    /// The coming sleep.
    BeforeSleep,
    /// The end of the sleep.
    AfterSleep,
    /// A [post](crate::Handle::post).
    Posted,
    /// A message on a channel.
    Message,
    /// A signal.
    Signal,
    /// The exit of a child process.
    ChildExit,
}

/// One call that took too long. It displays as a line for a log.
#[derive(Clone, Copy, Debug)]
pub struct SlowHandler {
    kind: HandlerKind,
    name: &'static str,
    fd: Option<RawFd>,
    duration: Duration,
}

impl SlowHandler {
    /// What the handler was called for.
    pub fn kind(&self) -> HandlerKind {
        self.kind
    }

    /// The handler's [type name](std::any::type_name): the path of a function, or for a closure
    /// that of the function which made it.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The descriptor of a [file](HandlerKind::File) handler.
    pub fn fd(&self) -> Option<RawFd> {
        self.fd
    }

    /// How long the call took, less the time that nested turns slept.
    pub fn duration(&self) -> Duration {
        self.duration
    }
}

impl fmt::Display for SlowHandler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let kind = match self.kind {
            HandlerKind::File => "file handler",
            HandlerKind::Timer => "timer",
            HandlerKind::BeforeSleep => "before-sleep hook",
            HandlerKind::AfterSleep => "after-sleep hook",
            HandlerKind::Posted => "posted closure",
            HandlerKind::Message => "channel handler",
            HandlerKind::Signal => "signal handler",
            HandlerKind::ChildExit => "child exit handler",
        };
        write!(f, "{kind} {}", self.name)?;
        if let Some(fd) = self.fd {
            write!(f, " of descriptor {fd}")?;
        }
        write!(f, " held the loop for {:.1?}", self.duration)
    }
}

/// # Slow handlers
impl<S, B: ApiState> EventLoop<S, B> {
    /// From the next turn on, calls `report` after each handler, timer or hook that took
    /// `threshold` or longer. This replaces any earlier `report` closure. Timing costs two clock
    /// readings for each handler call.
    ///
    /// ```
    /// # use ae_core::{ApiState, EventLoop};
    /// # use std::time::Duration;
    /// # fn example(el: &mut EventLoop<(), impl ApiState>) {
    /// el.on_slow_handler(Duration::from_millis(10), |_, slow| eprintln!("{slow}"));
    /// # }
    /// ```
    pub fn on_slow_handler(
        &mut self,
        threshold: Duration,
        report: impl FnMut(&mut S, SlowHandler) + 'static,
    ) {
        self.slow_report = Some((threshold, Box::new(report)));
    }

    /// Undoes [`on_slow_handler`](Self::on_slow_handler).
    pub fn clear_slow_handler(&mut self) {
        self.slow_report = None;
    }

    /// Runs `call`, and reports it if slow handlers are being reported and it reached the
    /// threshold.
    #[inline]
    pub(crate) fn timed<R>(
        &mut self,
        state: &mut S,
        (kind, name, fd): (HandlerKind, &'static str, Option<RawFd>),
        call: impl FnOnce(&mut Self, &mut S) -> R,
    ) -> R {
        let reporting = self.measuring && self.slow_report.is_some();
        let start = reporting.then(|| (self.now(), self.stats.asleep));
        let result = call(self, state);
        if let Some((start, asleep)) = start
            && let Some((threshold, report)) = &mut self.slow_report
        {
            let slept = self.stats.asleep.saturating_sub(asleep);
            let duration = (self.backend.now() - start).saturating_sub(slept);
            if duration >= *threshold {
                report(state, SlowHandler { kind, name, fd, duration });
            }
        }
        result
    }
}
