//! Threads that race with the loop, by sending it posts, messages, wakes and a storm of signals.

use std::{io, thread};

use ae_core::{ApiState, Handle, Sender, Signal};
use nix::sys::signal;
use nix::unistd::Pid;

use crate::counts;
use crate::random::Random;
use crate::state::{Loop, State};

/// The signal that is sent once, after a storm. The storm's signals may be coalesced, but this
/// signal must not be lost.
pub(crate) const LAST_SIGNAL: Signal = Signal::USR2;

/// The number of the sending thread, and the message's sequence number.
type Message = (usize, usize);

pub(crate) fn handle_signals<B: ApiState>(el: &mut Loop<B>) -> io::Result<()> {
    el.on_signal(Signal::USR1, |_, state, _| state.maybe_panic())?;
    el.on_signal(LAST_SIGNAL, |_, state, _| {
        state.outstanding =
            state.outstanding.checked_sub(1).expect("a signal came that nobody sent");
        state.maybe_panic();
    })?;
    Ok(())
}

pub(crate) fn signal_self(signal: Signal) {
    let signal = signal::Signal::try_from(signal.as_raw()).expect("nix knows the signal");
    signal::kill(Pid::this(), signal).expect("send a signal");
    counts::SIGNALS.add(1);
}

pub(crate) fn send_signal_storm(mut random: Random) -> io::Result<()> {
    for _ in 0..random.within(100..600) {
        signal_self(Signal::USR1);
        if random.one_in(10) {
            thread::sleep(random.millis(3));
        }
    }
    signal_self(LAST_SIGNAL);
    Ok(())
}

/// Makes a channel with a small capacity, so that senders have to wait for room.
pub(crate) fn channel<B: ApiState>(el: &mut Loop<B>) -> io::Result<Sender<Message>> {
    Ok(el.channel(4, |_, state, message| check_message(state, message, false))?)
}

/// Sends `count` posts and as many channel messages, with plain wakes in between.
pub(crate) fn send_messages<B: ApiState>(
    (thread, count): (usize, usize),
    handle: &Handle<State, B>,
    sender: &Sender<Message>,
    mut random: Random,
) -> io::Result<()> {
    for number in 0..count {
        assert!(handle.post(move |_, state| check_message(state, (thread, number), true)).is_ok());
        assert!(sender.send((thread, number)).is_ok());
        match random.within(0..16) {
            0 => thread::sleep(random.millis(4)),
            1..4 => assert!(handle.wake().is_ok()),
            _ => {}
        }
    }
    Ok(())
}

fn check_message(state: &mut State, (thread, number): Message, posted: bool) {
    let next = state.sequence.entry((thread, posted)).or_default();
    assert_eq!(number, *next, "a message was lost, repeated or overtaken");
    *next += 1;
    state.outstanding -= 1;
    counts::MESSAGES.add(1);
    state.maybe_panic();
}
