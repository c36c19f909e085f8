//! Each way in which a connection can end, from each state that it can be in.
//!
//! The table is here. Every cell runs over TCP and over Unix sockets, and checks the reason, the
//! input that was offered, the count of unsent bytes, and what the peer reads.

mod cell;
mod endings;

use cell::Peer::{Cut, Gone, Reset, Whole, WholeOrReset};
use cell::{Row, same};

use crate::rig::Rig;

/// A row gives the reason and the peer's view for three classes of state. Where several reasons
/// are right, they are separated by `|`.
macro_rules! table {
    ($($ending:ident { $($column:ident: $outcome:expr),* $(,)? })*) => {
        suite!($($ending),*);
        $(fn $ending(rig: Rig) {
            cell::run_row(&rig, &Row { ending: endings::$ending(), $($column: $outcome),* });
        })*
    };
}

table! {
    we_close {
        no_output: ("Closed", Whole),
        queued: ("Closed", Whole),
        in_kernel: same("Closed", Whole),
    }
    we_close_and_the_peer_talks {
        no_output: ("Closed", Whole),
        queued: ("Closed", Whole),
        in_kernel: same("Closed", Whole),
    }
    we_close_and_the_peer_stalls {
        no_output: ("Closed", Whole),
        queued: ("CloseTimeout", Cut),
        in_kernel: [("CloseTimeout", Whole), ("Closed", Whole)],
    }
    we_close_and_the_peer_resets {
        no_output: ("Closed|Error", Gone),
        queued: ("Error", Gone),
        in_kernel: [("Error", Gone), ("Closed|Error", Gone)],
    }
    we_half_close {
        no_output: ("PeerClosed", Whole),
        queued: ("PeerClosed", Whole),
        in_kernel: same("PeerClosed", Whole),
    }
    we_half_close_and_the_peer_resets {
        no_output: ("Error", Gone),
        queued: ("Error", Gone),
        in_kernel: same("Error", Gone),
    }
    we_abort {
        no_output: ("Aborted", Reset),
        queued: ("Aborted", Cut),
        in_kernel: same("Aborted", Reset),
    }
    the_peer_closes {
        no_output: ("PeerClosed", Gone),
        queued: ("Error", Gone),
        in_kernel: same("Error", Gone),
    }
    the_peer_half_closes {
        no_output: ("PeerClosed", Whole),
        queued: ("PeerClosed", Whole),
        in_kernel: same("PeerClosed", Whole),
    }
    the_peer_half_closes_and_stalls {
        no_output: ("PeerClosed", Whole),
        queued: ("CloseTimeout", Cut),
        in_kernel: [("CloseTimeout", Whole), ("PeerClosed", Whole)],
    }
    the_peer_resets {
        no_output: ("Error", Gone),
        queued: ("Error", Gone),
        in_kernel: same("Error", Gone),
    }
    the_idle_timeout_passes {
        no_output: ("IdleTimeout", Whole),
        queued: ("IdleTimeout", Cut),
        in_kernel: same("IdleTimeout", Whole),
    }
    the_read_timeout_passes {
        no_output: ("ReadTimeout", Whole),
        queued: ("ReadTimeout", Cut),
        in_kernel: same("ReadTimeout", Whole),
    }
    the_input_limit_is_passed {
        no_output: ("InputLimit", WholeOrReset),
        queued: ("InputLimit", Cut),
        in_kernel: same("InputLimit", WholeOrReset),
    }
    the_output_limit_is_passed {
        no_output: ("OutputLimit", Reset),
        queued: ("OutputLimit", Cut),
        in_kernel: same("OutputLimit", Reset),
    }
    we_shut_down {
        no_output: ("Shutdown", Whole),
        queued: ("Shutdown", Whole),
        in_kernel: same("Shutdown", Whole),
    }
    we_shut_down_and_the_peer_stalls {
        no_output: ("Shutdown", Whole),
        queued: ("CloseTimeout", Cut),
        in_kernel: [("CloseTimeout", WholeOrReset), ("Shutdown", Whole)],
    }
    the_service_outstays_a_shutdown {
        no_output: ("CloseTimeout", Reset),
        queued: ("CloseTimeout", Cut),
        in_kernel: same("CloseTimeout", Reset),
    }
    we_drop_the_loop {
        no_output: ("none", WholeOrReset),
        queued: ("none", Cut),
        in_kernel: same("none", Whole),
    }
}
