//! Runs the `kv` example as a program, and talks to it over loopback.

#![cfg(target_os = "linux")]

mod clients;
mod commands;
mod durability;
mod harness;
mod operation;

/// Makes each check a test on each backend.
macro_rules! on_every_backend {
    ($($file:ident::$check:ident),* $(,)?) => {
        on_every_backend!(@ epoll, $($file::$check)*);
        on_every_backend!(@ uring, $($file::$check)*);
        on_every_backend!(@ select, $($file::$check)*);
    };
    (@ $name:ident, $($file:ident::$check:ident)*) => {
        mod $name {$(
            #[test]
            fn $check() {
                crate::harness::check(stringify!($name), crate::$file::$check);
            }
        )*}
    };
}

on_every_backend! {
    commands::answers_as_redis_does,
    commands::expires_keys_that_nobody_reads,
    commands::refuses_bad_requests_and_closes,
    commands::explains_why_it_cannot_start,
    clients::takes_the_largest_value_and_gives_the_memory_back,
    clients::sends_the_value_that_a_key_had_when_it_was_read,
    clients::holds_back_a_client_that_does_not_read,
    clients::stays_within_its_budget_for_clients,
    clients::answers_a_long_pipeline_after_a_half_close,
    clients::delivers_replies_despite_input_after_quit,
    clients::times_out_the_idle_but_not_a_slow_reader,
    clients::rests_and_recovers_when_out_of_descriptors,
    durability::keeps_acknowledged_writes_through_a_kill,
    durability::keeps_deadlines_through_a_restart,
    durability::opens_a_log_of_the_first_release,
    durability::drops_a_torn_record,
    durability::refuses_a_corrupt_or_busy_log,
    durability::exits_without_acknowledging_a_failed_write,
    operation::delivers_what_it_owes_after_a_signal,
    operation::acknowledges_exactly_what_it_logged_before_a_signal,
    operation::exits_after_the_grace_if_a_client_does_not_read,
    operation::shows_the_statistics_of_the_loop,
    operation::reports_a_slow_handler,
}
