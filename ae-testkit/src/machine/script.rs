//! The steps of a script, and how they are printed.

use std::fmt;
use std::time::Duration;

use ae_core::{Mask, Turn};

/// There are few sockets and timers, so that steps often act on the same one.
pub(super) const SOCKETS: usize = 3;
pub(super) const TIMERS: usize = 3;

/// One step of a script. Sockets and timers are named by small numbers, and a name keeps its key
/// even when the key goes stale. So any list of steps is a valid script, and shrinking can remove
/// any step.
#[derive(Clone, Debug)]
pub(super) enum Step {
    Socket(usize, SocketStep),
    Timer(usize, TimerStep),
    /// `Some((socket, extra))` changes the set size to that socket's descriptor number plus
    /// `extra`. `None` removes the limit.
    Resize(Option<(usize, usize)>),
    DontWait(bool),
    Advance(Duration),
    Turn(Turn),
}

#[derive(Clone, Debug)]
pub(super) enum SocketStep {
    Handle(Mask, Vec<Step>),
    Enable(Mask),
    Disable(Mask),
    SetInterest(Mask),
    Close,
    /// Closes the socket and opens another, which gets the lowest free descriptor number.
    Reopen,
    /// Tries to remove the socket with the key that it had before it was reopened.
    UseOldKey,
    Send,
    Drain,
    Fill,
    MakeRoom,
    HangUp,
}

#[derive(Clone, Debug)]
pub(super) enum TimerStep {
    /// Adds a timer under the step's name. An earlier timer with that name stays set, but unnamed.
    Add(Duration, Then, Vec<Step>),
    Cancel,
    Reset(Duration),
}

/// What a time handler returns.
#[derive(Clone, Copy, Debug)]
pub(super) enum Then {
    Stop,
    AfterReturn(Duration),
    AfterDeadline(Duration),
}

impl Step {
    fn body_mut(&mut self) -> Option<&mut Vec<Step>> {
        match self {
            Step::Socket(_, SocketStep::Handle(_, body))
            | Step::Timer(_, TimerStep::Add(_, _, body)) => Some(body),
            _ => None,
        }
    }

    fn body(&self) -> Vec<Step> {
        self.clone().body_mut().map(std::mem::take).unwrap_or_default()
    }
}

/// Returns every variant of `script` in which one step, at any depth, is removed or replaced by its
/// body.
pub(super) fn shorter_scripts(script: &[Step]) -> Vec<Vec<Step>> {
    let mut all = Vec::new();
    for (index, step) in script.iter().enumerate() {
        let with = |middle: &[Step]| [&script[..index], middle, &script[index + 1..]].concat();
        all.push(with(&[]));
        let body = step.body();
        if !body.is_empty() {
            all.push(with(&body));
        }
        for body in shorter_scripts(&body) {
            let mut step = step.clone();
            *step.body_mut().expect("only a body has shorter ones") = body;
            all.push(with(&[step]));
        }
    }
    all
}

/// A script, one step a line, with each handler's body indented under it.
pub(super) struct Listing<'a>(pub(super) &'a [Step]);

impl fmt::Display for Listing<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for step in self.0 {
            writeln!(f, "    {step}")?;
            for line in Listing(&step.body()).to_string().lines() {
                writeln!(f, "    {line}")?;
            }
        }
        Ok(())
    }
}

impl fmt::Display for Step {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Socket(name, step) => write!(f, "socket {name}: {step}"),
            Step::Timer(name, TimerStep::Add(delay, then, _)) => {
                write!(f, "timer {name}: add in {delay:?}, then {then:?}")
            }
            Step::Timer(name, TimerStep::Cancel) => write!(f, "timer {name}: cancel"),
            Step::Timer(name, TimerStep::Reset(to)) => write!(f, "timer {name}: reset to {to:?}"),
            Step::Resize(Some((name, more))) => write!(f, "resize to socket {name}'s fd + {more}"),
            Step::Resize(None) => write!(f, "resize to no limit"),
            Step::DontWait(on) => write!(f, "set don't-wait to {on}"),
            Step::Advance(by) => write!(f, "advance the clock by {by:?}"),
            Step::Turn(flags) => write!(f, "turn {}", names(flags.iter_names())),
        }
    }
}

impl fmt::Display for SocketStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            SocketStep::Handle(mask, _) => write!(f, "set a handler for {}", mask_names(mask)),
            SocketStep::Enable(mask) => write!(f, "enable {}", mask_names(mask)),
            SocketStep::Disable(mask) => write!(f, "disable {}", mask_names(mask)),
            SocketStep::SetInterest(mask) => write!(f, "set the interest to {}", mask_names(mask)),
            SocketStep::Close => f.write_str("remove and close"),
            SocketStep::Reopen => f.write_str("remove, close, and add a new one"),
            SocketStep::UseOldKey => f.write_str("remove with its previous key"),
            SocketStep::Send => f.write_str("the peer sends a byte"),
            SocketStep::Drain => f.write_str("read everything"),
            SocketStep::Fill => f.write_str("write until full"),
            SocketStep::MakeRoom => f.write_str("the peer reads everything"),
            SocketStep::HangUp => f.write_str("the peer closes"),
        }
    }
}

pub(super) fn mask_names(mask: Mask) -> String {
    names(mask.iter_names())
}

fn names<T>(flags: impl Iterator<Item = (&'static str, T)>) -> String {
    let names: Vec<_> = flags.map(|(name, _)| name).collect();
    if names.is_empty() { "nothing".into() } else { names.join(" | ") }
}
