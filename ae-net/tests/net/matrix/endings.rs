//! What each side does to end a connection. A peer that is left open reads after `on_close`.

use std::net::Shutdown;

use ae_core::Mask;
use ae_net::Net;

use super::cell::{Cell, Ending, State};
use crate::link::*;
use crate::rig::*;

fn plain(act: fn(&mut Cell)) -> Ending {
    Ending { limits: |service, _| service, act }
}

/// The peer of a Unix socket can cause an error only by leaving output unread.
fn leave_something_unread(cell: &mut Cell) {
    if cell.heard.len() == cell.written {
        cell.rig.el.write(cell.conn, &pattern(cell.written + 1)[cell.written..]).unwrap();
        cell.written += 1;
        cell.rig.settle();
    }
}

fn read_and_leave(cell: &mut Cell) {
    cell.read_to_end();
    cell.peer = None;
}

pub(super) fn we_close() -> Ending {
    plain(|cell| {
        cell.rig.el.close(cell.conn).unwrap();
        read_and_leave(cell);
    })
}

pub(super) fn we_close_and_the_peer_talks() -> Ending {
    plain(|cell| {
        cell.rig.el.close(cell.conn).unwrap();
        let peer = cell.peer.take().unwrap();
        while cell.end.is_none() {
            say(&peer, b"discarded");
            cell.rig.turn_for(&peer, Mask::READABLE | Mask::WRITABLE);
            cell.rig.run_for(ms(1));
            cell.end = take(&peer, &mut cell.heard);
        }
    })
}

pub(super) fn we_close_and_the_peer_stalls() -> Ending {
    Ending {
        limits: |service, timeout| service.close_timeout(timeout).linger(timeout / 5),
        act: |cell| cell.rig.el.close(cell.conn).unwrap(),
    }
}

pub(super) fn we_close_and_the_peer_resets() -> Ending {
    plain(|cell| {
        leave_something_unread(cell);
        cell.rig.el.close(cell.conn).unwrap();
        cell.rig.settle();
        reset(cell.peer.take().unwrap());
    })
}

pub(super) fn we_half_close() -> Ending {
    plain(|cell| {
        cell.rig.el.close_write(cell.conn).unwrap();
        cell.read_to_end();
        cell.say(b"answer");
        cell.peer = None;
        cell.resume();
    })
}

pub(super) fn we_half_close_and_the_peer_resets() -> Ending {
    plain(|cell| {
        leave_something_unread(cell);
        cell.rig.el.close_write(cell.conn).unwrap();
        cell.rig.settle();
        cell.say(b"last");
        reset(cell.peer.take().unwrap());
        cell.resume();
    })
}

pub(super) fn we_abort() -> Ending {
    plain(|cell| cell.rig.el.abort(cell.conn).unwrap())
}

pub(super) fn the_peer_closes() -> Ending {
    plain(|cell| {
        cell.say(b"last");
        cell.peer = None;
        cell.resume();
    })
}

fn half_close(cell: &mut Cell) {
    cell.say(b"last");
    cell.peer().shutdown(Shutdown::Write).unwrap();
    cell.resume();
}

pub(super) fn the_peer_half_closes() -> Ending {
    plain(|cell| {
        half_close(cell);
        cell.rig.settle();
        cell.read_to_end();
    })
}

/// A connection that paused when it was full would never come to the end of its input.
pub(super) fn the_peer_half_closes_and_stalls() -> Ending {
    Ending {
        limits: |service, timeout| service.close_timeout(timeout).pause_when_full(false),
        act: half_close,
    }
}

pub(super) fn the_peer_resets() -> Ending {
    plain(|cell| {
        leave_something_unread(cell);
        cell.say(b"last");
        reset(cell.peer.take().unwrap());
        cell.resume();
    })
}

pub(super) fn the_idle_timeout_passes() -> Ending {
    Ending { limits: |service, timeout| service.idle_timeout(timeout), act: |_| {} }
}

pub(super) fn the_read_timeout_passes() -> Ending {
    Ending { limits: |service, timeout| service.read_timeout(timeout), act: Cell::resume }
}

/// The limit is passed by the last byte, so all of the input is offered however it is split.
pub(super) fn the_input_limit_is_passed() -> Ending {
    Ending {
        limits: |service, _| service.max_input(20).pause_when_full(false),
        act: |cell| {
            cell.resume();
            cell.say(&vec![b'x'; 21 - cell.due.len()]);
        },
    }
}

/// The write that is refused is output that the peer will never get.
pub(super) fn the_output_limit_is_passed() -> Ending {
    Ending {
        limits: |service, _| service.max_output(PLENTY),
        act: |cell| _ = cell.rig.el.write(cell.conn, vec![0; PLENTY + 1]).unwrap_err(),
    }
}

pub(super) fn we_shut_down() -> Ending {
    plain(|cell| {
        cell.rig.el.shutdown(HOUR, |_, _| {});
        read_and_leave(cell);
    })
}

pub(super) fn we_shut_down_and_the_peer_stalls() -> Ending {
    plain(|cell| cell.rig.el.shutdown(ms(25), |_, _| {}))
}

pub(super) fn the_service_outstays_a_shutdown() -> Ending {
    Ending {
        limits: |service, _| service.on_shutdown(|_, _, _| {}),
        act: |cell| cell.rig.el.shutdown(ms(10), |_, _| {}),
    }
}

pub(super) fn we_drop_the_loop() -> Ending {
    plain(|cell| {
        cell.rig.el = cell.rig.fresh().el;
        cell.read_to_end();
        // Input that was never read makes the kernel send a reset.
        if matches!(cell.state, State::Quiet | State::Kept) {
            assert_eq!(cell.end, Some(End::Normal));
        }
    })
}
