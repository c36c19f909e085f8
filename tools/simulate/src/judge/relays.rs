//! How one side of a relay follows the other.

use ae_net::Net;

use super::partner;
use crate::link::Link;
use crate::world::{Loop, World, ms};

/// Checks a live connection at any time.
pub(super) fn check_side(el: &Loop, world: &World, link: &Link) {
    let Some((other, queued)) = partner(world, link).zip(link.conn.and_then(|c| el.queued(c).ok()))
    else {
        return;
    };
    let was_aborted = other.record.called_abort && !other.record.was_relayed_too_late;
    ensure!(!was_aborted, "a relay outlives the abort of its other side");
    let is_cut = other.record.report.is_some_and(|report| !report.is_clean);
    ensure!(
        !is_cut || link.peer.has_connected || queued > 0,
        "a connect goes on for a relay that has failed"
    );
    // The other side's kept input is passed on whole, and a plain read empties the kernel's queue.
    let kept = other.record.offered.saturating_sub(other.record.consumed);
    let most = link.record.written.len() + kept + world.conditions.buffer;
    ensure!(
        queued <= most || other.spec.filtered || other.record.has_moved,
        "a relay reads on while its other side has bytes queued"
    );
}

/// Checks a connection on which nothing has happened for the time `quiet`, nor on its partner.
pub(super) fn check_end(world: &World, link: &Link, quiet: std::time::Duration) {
    let Some(other) = partner(world, link).filter(|_| link.record.has_opened) else { return };
    let is_told = link.peer.seen.is_some() || !link.peer.reads_all();
    ensure!(
        is_told || !other.record.called_close || quiet < ms(400),
        "a relay does not pass a close on"
    );
    // TCP sends no reset once both directions have ended, and one that follows a filter's end is a close.
    let output_may_have_ended = link.peer_may_have_ended() || other.record.called_close_write;
    let is_close = output_may_have_ended && (other.peer.has_ended || other.spec.filtered);
    let was_reset = other.was_reset() && !is_close;
    // A side that is paused may hold its last input for as long as the program likes.
    let longest = 1000 + 2 * link.spec.close.max(link.spec.linger) + 200;
    ensure!(
        !was_reset || !other.record.has_opened || other.record.is_paused || quiet < ms(longest),
        "a relay outlasts `close_timeout` after its other side has failed"
    );
}
