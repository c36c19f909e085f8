//! What a worker did, so that a pass shows which faults it met.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) struct Count(AtomicUsize);

impl Count {
    pub(crate) fn add(&self, amount: usize) {
        self.0.fetch_add(amount, Relaxed);
    }

    pub(crate) fn raise_to(&self, value: usize) {
        self.0.fetch_max(value, Relaxed);
    }
}

macro_rules! counts {
    ($($name:ident $label:literal,)*) => {
        $(pub(crate) static $name: Count = Count(AtomicUsize::new(0));)*
        static ALL: &[(&str, &Count)] = &[$(($label, &$name)),*];
    };
}

counts! {
    EPISODES "episodes",
    CONNECTIONS "connections",
    BYTES "bytes checked",
    RESETS "resets",
    STALLS "stalled readers",
    HELD_BACK "server held back",
    SIGNALS "signals sent",
    FORKS_DROPPING "forks that drop",
    FORKS_GOING_ON "forks that go on",
    PANICS "handler panics",
    REFUSED_ACCEPTS "failed accepts",
    MESSAGES "posts, messages",
    QUIET_TURNS "most quiet turns",
}

/// This process's counts, as words.
pub(crate) fn words() -> String {
    ALL.iter().map(|(_, count)| format!("{} ", count.0.load(Relaxed))).collect()
}

/// Each column is a backend, a layer and that worker's [`words`].
pub(crate) fn print_table(columns: &[String]) {
    let labels = ["", ""].into_iter().chain(ALL.iter().map(|(label, _)| *label));
    for (row, label) in labels.enumerate() {
        let cells = columns.iter().filter_map(|column| column.split_whitespace().nth(row));
        println!("{label:16}{}", cells.map(|cell| format!(" {cell:>12}")).collect::<String>());
    }
}
