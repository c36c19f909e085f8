//! What must hold when a download has ended.

use std::time::Duration;

use ae_net::Reason;

use super::{CLOSE_TIMEOUT, Download, Reading, Sending, Transport, Writing};
use crate::counts;

/// A reader is steady if its reads are never further apart than this. It can take three reads for
/// the server's kernel to see progress, and they must fit well within the close timeout.
const STEADY_GAP: Duration = CLOSE_TIMEOUT.checked_div(5).unwrap();

/// What a client saw.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Outcome {
    /// How many bytes arrived. Each has been compared with the expected reply.
    pub(super) received: usize,
    /// Whether a read or a write reported a reset. If none did, the reply came to a normal end.
    pub(super) reset: bool,
    /// The longest time between two reads, including time for which the thread was not scheduled.
    pub(super) longest_gap: Duration,
}

/// Compares what the client saw with the reason that the server's `on_close` was given.
pub(super) fn after_close(download: &Download, outcome: Outcome, reason: &Reason) {
    let kind = download.kind;
    let whole = outcome.received == download.reply.len();
    let details = format!("{}, {reason:?}", describe(download, outcome));

    assert!(whole || !reason.is_clean(), "a cut reply was called clean: {details}");
    // A Unix socket cannot send a reset, so a truncated reply on one does end with a normal EOF.
    let tcp = kind.transport == Transport::Tcp;
    assert!(whole || outcome.reset || !tcp, "a cut reply came to a normal end: {details}");
    let timed_out = matches!(reason, Reason::CloseTimeout);
    assert!(reason.is_clean() || timed_out, "the server blames a client that only read: {details}");

    match kind.reading {
        Reading::AfterStall => counts::READERS_CUT_OFF.add(usize::from(!whole)),
        // Machine load made this reader stall, so the server was allowed to time it out.
        Reading::Slowly if outcome.longest_gap > STEADY_GAP => counts::UNSTEADY_READERS.add(1),
        Reading::Slowly => {
            assert!(whole && reason.is_clean(), "a steady reader was cut off: {details}");
            // A Unix socket reports a reset after the last byte if a heartbeat was left unread.
            assert!(!outcome.reset || !tcp, "a steady reader was reset: {details}");
            counts::STEADY_READERS.add(1);
            counts::HEARTBEAT_READERS.add(usize::from(kind.sending == Sending::Heartbeats));
            counts::HALF_CLOSED_READERS.add(usize::from(kind.sending == Sending::HalfClose));
            counts::ON_DRAINED_READERS.add(usize::from(kind.writing == Writing::OnDrained));
        }
    }
}

/// Dropping the loop calls no `on_close`, so only the client's view can be checked.
pub(super) fn after_drop(download: &Download, outcome: Outcome) {
    let whole = outcome.received == download.reply.len();
    let details = describe(download, outcome);
    assert!(whole || outcome.reset, "a dropped loop's reply came to a normal end: {details}");
    counts::REPLIES_DROPPED.add(usize::from(!whole));
}

fn describe(download: &Download, outcome: Outcome) -> String {
    format!("{} bytes, {:?}, {outcome:?}", download.reply.len(), download.kind)
}
