//! Counters of what a worker did, so that a passing run shows which faults it exercised.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) struct Count {
    label: &'static str,
    value: AtomicUsize,
}

impl Count {
    pub(crate) fn add(&self, amount: usize) {
        self.value.fetch_add(amount, Relaxed);
    }

    pub(crate) fn raise_to(&self, value: usize) {
        self.value.fetch_max(value, Relaxed);
    }
}

macro_rules! counts {
    ($($name:ident $label:literal,)*) => {
        $(pub(crate) static $name: Count = Count { label: $label, value: AtomicUsize::new(0) };)*
        static ALL: &[&Count] = &[$(&$name),*];
    };
}

counts! {
    EPISODES "episodes",
    CONNECTIONS "connections",
    BYTES "bytes checked",
    RESETS "resets",
    STALLS "stalled readers",
    STEADY_READERS "steady readers",
    HEARTBEAT_READERS "  that talk",
    HALF_CLOSED_READERS "  half-closed",
    ON_DRAINED_READERS "  fed on drain",
    UNSTEADY_READERS "unsteady readers",
    READERS_CUT_OFF "readers cut off",
    REPLIES_DROPPED "replies dropped",
    TLS_STREAMS "TLS streams",
    FAILED_HANDSHAKES "bad handshakes",
    BACKPRESSURE "server held back",
    SIGNALS "signals sent",
    FORKS_DROPPING "forks that drop",
    FORKS_CONTINUING "forks that go on",
    PANICS "handler panics",
    FAILED_ACCEPTS "failed accepts",
    MESSAGES "posts, messages",
    TASKS "tasks finished",
    TASK_PANICS "tasks panicked",
    TASKS_CANCELLED "tasks cancelled",
    QUIET_TURNS "most quiet turns",
}

/// Returns the label of a required kind of download that this process has not yet checked.
pub(crate) fn missing_download() -> Option<&'static str> {
    let required = [
        &HEARTBEAT_READERS,
        &HALF_CLOSED_READERS,
        &ON_DRAINED_READERS,
        &READERS_CUT_OFF,
        &REPLIES_DROPPED,
    ];
    let missing = required.into_iter().find(|count| count.value.load(Relaxed) == 0)?;
    Some(missing.label.trim())
}

/// Formats this process's counts as one line of numbers, separated by spaces.
pub(crate) fn to_line() -> String {
    ALL.iter().map(|count| format!("{} ", count.value.load(Relaxed))).collect()
}

/// Prints one column per worker. Each string holds a backend name, a layer name and that worker's
/// [`to_line`] output.
pub(crate) fn print_table(columns: &[String]) {
    let labels = ["", ""].into_iter().chain(ALL.iter().map(|count| count.label));
    for (row, label) in labels.enumerate() {
        let cells = columns.iter().filter_map(|column| column.split_whitespace().nth(row));
        println!("{label:16}{}", cells.map(|cell| format!(" {cell:>12}")).collect::<String>());
    }
}
