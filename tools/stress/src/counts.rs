//! What a worker did, so that a pass shows which faults it met.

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
    TALKATIVE_READERS "  that talk",
    HALF_CLOSED_READERS "  half-closed",
    FED_READERS "  fed on drain",
    UNSTEADY_READERS "unsteady readers",
    READERS_CUT_OFF "readers cut off",
    REPLIES_DROPPED "replies dropped",
    TLS_STREAMS "TLS streams",
    FAILED_HANDSHAKES "bad handshakes",
    HELD_BACK "server held back",
    SIGNALS "signals sent",
    FORKS_DROPPING "forks that drop",
    FORKS_GOING_ON "forks that go on",
    PANICS "handler panics",
    REFUSED_ACCEPTS "failed accepts",
    MESSAGES "posts, messages",
    TASKS "tasks finished",
    TASK_PANICS "tasks panicked",
    TASKS_CANCELLED "tasks cancelled",
    QUIET_TURNS "most quiet turns",
}

/// The label of a kind of download that this process has not yet checked.
pub(crate) fn missing_download() -> Option<&'static str> {
    let required = [
        &TALKATIVE_READERS,
        &HALF_CLOSED_READERS,
        &FED_READERS,
        &READERS_CUT_OFF,
        &REPLIES_DROPPED,
    ];
    let missing = required.into_iter().find(|count| count.value.load(Relaxed) == 0)?;
    Some(missing.label.trim())
}

/// This process's counts, as words.
pub(crate) fn words() -> String {
    ALL.iter().map(|count| format!("{} ", count.value.load(Relaxed))).collect()
}

/// Each column is a backend, a layer and that worker's [`words`].
pub(crate) fn print_table(columns: &[String]) {
    let labels = ["", ""].into_iter().chain(ALL.iter().map(|count| count.label));
    for (row, label) in labels.enumerate() {
        let cells = columns.iter().filter_map(|column| column.split_whitespace().nth(row));
        println!("{label:16}{}", cells.map(|cell| format!(" {cell:>12}")).collect::<String>());
    }
}
