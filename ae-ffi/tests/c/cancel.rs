//! Threads that are cancelled inside libae.

use std::sync::LazyLock;

use crate::harness::{Program, cases, linked};

static CANCEL: Program = LazyLock::new(|| linked("cancel", &["check.c", "cancel.c"]));

cases! { CANCEL:
    cancel_a_sleeping_loop
    cancel_a_busy_loop_anywhere
    cancel_in_a_nested_handler_runs_every_cleanup
    cancel_after_a_longjmp_within_a_handler
    cancel_in_wait
}

#[cfg(target_arch = "x86_64")]
mod steps {
    use super::*;

    static STEPS: Program = LazyLock::new(|| linked("steps", &["check.c", "cancel_steps.c"]));

    cases! { STEPS: cancel_at_each_instruction_of_a_turn }
}
