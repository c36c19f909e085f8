//! Running the loop.

use std::time::Duration;
use std::{io, panic};

use ae_core::{ApiState, Turn};

use crate::client::Client;
use crate::fd_exhaustion;
use crate::state::{Loop, PlannedPanic, State};

/// Takes one turn, and catches a planned panic.
pub(crate) fn turn<B: ApiState>(el: &mut Loop<B>, state: &mut State) {
    let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| el.turn(state, Turn::FULL)));
    fd_exhaustion::release_turn_lock();
    match outcome {
        Ok(result) => _ = result.expect("the turn failed"),
        Err(payload) => assert!(payload.is::<PlannedPanic>(), "the panic's payload was changed"),
    }
}

/// Runs the loop for `time`, and returns how many turns that took.
pub(crate) fn turns_in<B: ApiState>(el: &mut Loop<B>, state: &mut State, time: Duration) -> usize {
    let timer = el.call_after(time, |_, _| {});
    let mut turns = 0;
    while el.timer_deadline(timer).is_ok() {
        turn(el, state);
        turns += 1;
    }
    turns
}

/// Drives `clients` to completion on the loop's own thread, and waits for the server to close them.
pub(crate) fn finish<B: ApiState>(
    el: &mut Loop<B>,
    state: &mut State,
    clients: Vec<Client>,
) -> io::Result<()> {
    for mut client in clients {
        while !client.receive()? {
            while client.send()? {}
            turns_in(el, state, Duration::from_millis(1));
        }
    }
    while state.connections() > 0 {
        turn(el, state);
    }
    Ok(())
}
