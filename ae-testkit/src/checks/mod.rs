//! The list of checks. To add one, write a `fn(&Kit)` in its topic's file and name it here.
//!
//! Users pick checks by name, so a check is never renamed once it has been released.

mod busy_poll;
mod children;
pub(crate) mod completions;
mod cost;
mod daemons;
mod descriptors;
mod embedding;
mod files;
mod hang_ups;
mod observing;
mod process;
mod random;
mod reentry;
mod signals;
mod special_files;
mod stale;
mod threads;
mod timers;
mod turn;

use crate::Check;

/// Passes the list of checks to the macro `$then`. Each check follows the number of its rule.
#[doc(hidden)]
#[macro_export]
macro_rules! __with_checks {
    ($then:path) => {
        $then! {
            turn {
                1 phases_run_in_order,
                1 before_sleep_counts_for_this_sleep,
                1 the_poll_lies_between_the_hooks,
                1 several_hooks_keep_their_order,
                2 flags_choose_what_runs,
                2 undispatched_readiness_comes_again,
                2 nothing_watched_skips_poll_and_hooks,
                2 a_last_hook_runs_for_an_unwatched_descriptor,
                2 dont_wait_stands_until_switched_off,
                3 counts_descriptors_and_timers,
                4 sleeps_until_the_nearest_timer,
                4 sleeps_without_limit_and_without_cpu,
                4 dont_wait_sees_all_readiness,
                4 wait_needs_no_loop,
                5 a_signal_ends_the_sleep,
                5 a_signal_ends_a_sleep_that_changed_interest,
                5 a_failed_poll_is_returned,
                6 run_clears_stop_and_finishes_its_turn,
                6 run_until_idle_returns_when_nothing_is_left,
            }
            files {
                7 level_triggered,
                7 a_listener_fires_until_accepted,
                8 directions_are_separate,
                8 a_dropped_direction_does_not_end_the_sleep,
                8 readiness_from_before_a_drop_does_not_end_the_sleep,
                8 many_dropped_directions_are_not_counted,
                9 the_barrier_puts_write_first,
                9 the_barrier_holds_a_reply_until_the_hook,
                10 one_handler_is_called_once,
                11 directions_that_come_apart_are_merged,
                12 data_before_a_close_is_read,
                12 a_reset_wakes_what_is_registered,
                12 a_broken_pipe_wakes_either_end,
                12 a_half_close_is_not_writability,
                13 what_was_deleted_does_not_fire,
                13 a_reused_number_does_not_get_the_old_event,
                13 a_number_reused_between_turns_starts_afresh,
                15 regular_files_are_always_ready,
                18 nothing_starves,
            }
            special_files {
                12 a_named_fifo_tells_its_reader_of_the_end,
                12 a_named_fifo_tells_a_full_writer_of_the_end,
                7 a_named_fifo_without_room_for_a_write_is_not_writable,
                4 a_named_fifo_shares_the_sleep,
                7 the_controlling_terminal_is_ready_only_with_input,
            }
            descriptors {
                14 the_peer_sees_the_end_after_removal,
                14 removal_after_readiness_that_came_and_went,
                14 the_port_is_free_after_removal,
                14 a_removed_socket_that_stays_open_is_silent,
                14 a_close_without_deletion_spares_the_rest,
                14 a_listener_closed_without_deletion_frees_its_port,
                14 the_port_is_free_once_the_process_has_exited,
                13 keys_of_another_loop_are_stale,
                16 out_of_range_is_refused_and_given_back,
                16 descriptors_work_up_to_the_capacity,
                16 a_refused_watch_changes_nothing,
                16 a_closed_descriptor_is_refused_at_once,
                17 the_set_size_changes_from_a_handler,
            }
            stale {
                4 a_listener_closed_before_its_deletion_starves_nothing,
            }
            timers {
                19 never_early,
                19 the_best_sleep_is_not_far_too_long,
                19 resolves_below_a_millisecond,
                20 the_result_says_what_comes_next,
                21 by_deadline_then_by_creation,
                21 set_during_the_pass_waits_for_the_next,
                22 cancel_and_reset_beat_the_result,
                22 a_due_timer_can_be_called_off,
                22 a_cancelled_timer_never_wakes_the_loop,
                23 the_finalizer_runs_once_and_in_time,
                24 a_huge_delay_neither_fires_nor_spins,
            }
            reentry {
                25 a_handler_replaces_and_removes_itself,
                25 a_hook_replaces_itself_and_adds_a_descriptor,
                25 a_nested_turn_leaves_the_running_handler_alone,
                25 a_nested_turn_leaves_the_running_timer_alone,
                25 a_nested_turn_serves_others_and_keeps_the_batch,
                25 a_hook_is_entered_again,
                26 a_panic_in_a_file_handler_loses_nothing,
                26 a_panic_in_a_timer_or_hook_loses_nothing,
            }
            random {
                25 scripts_agree_with_the_model,
            }
            process {
                27 own_descriptors_are_close_on_exec,
                27 dropping_the_loop_closes_everything,
                28 a_drop_in_a_child_spares_the_parent,
                28 a_child_goes_on_after_rebuilding,
                28 a_rebuilt_child_shares_nothing_with_the_parent,
            }
            threads {
                29 a_handle_wakes_posts_and_stops,
                29 no_wake_is_lost,
                29 a_trigger_is_due_until_it_is_cleared,
                31 the_loop_is_idle_once_the_last_sender_is_gone,
                30 every_message_arrives_once_and_in_order,
                30 a_full_channel_gives_the_message_back,
                31 a_flood_starves_nothing,
                31 a_panic_loses_no_other_message,
                31 senders_outlive_the_loop,
                29 a_refused_waker_leaves_nothing_behind,
                34 a_child_gets_wakers_of_its_own,
                34 a_child_needs_no_lock_of_a_vanished_thread,
            }
            signals {
                32 every_handler_of_a_signal_is_called,
                32 a_signal_on_another_thread_wakes_the_loop,
                32 impossible_signals_are_refused,
                34 signals_and_children_stay_with_their_process,
                34 a_signal_right_after_the_fork_reaches_the_child,
                33 a_group_is_signalled_whole,
                33 only_the_given_children_are_reaped,
                33 a_child_is_killed_restarted_and_taken_back,
                33 no_child_is_lost_to_a_refusal_or_a_panic,
                33 a_child_reaped_elsewhere_is_an_error,
            }
            children {
                33 an_exit_is_seen_with_sigchld_blocked,
                33 an_exit_is_seen_after_sigchld_was_reset,
                33 the_status_is_kept_where_sigchld_was_ignored,
                33 an_exit_is_seen_when_sigchld_is_ignored_meanwhile,
                33 an_exit_is_seen_with_no_descriptor_to_spare,
                33 an_exit_is_seen_when_no_new_descriptor_fits,
                33 many_children_take_few_descriptors,
                33 waiting_for_a_child_does_not_spin,
                33 a_pidfd_needs_no_signal_and_no_timer,
                33 a_piped_stdin_that_nobody_took_is_closed,
                33 a_child_that_was_reaped_through_its_key_is_reported,
                34 a_running_child_stays_with_the_parent,
            }
            daemons {
                27 own_descriptors_are_above_the_standard_streams,
                19 a_stop_does_not_delay_a_timer,
            }
            hang_ups {
                12 a_full_terminal_wakes_its_writer,
                12 a_full_socket_that_is_shut_down_wakes_its_writer,
                12 wait_sees_either_end_of_a_named_fifo_close,
            }
            embedding {
                35 the_two_halves_make_a_turn,
                35 what_a_hook_does_counts_for_the_outer_sleep,
                35 the_descriptor_tells_of_readiness,
            }
            observing {
                36 counts_are_always_kept_and_times_are_not,
                36 time_is_booked_once,
                36 a_nested_turn_leaves_the_outer_one_measured,
                25 a_handler_may_replace_a_measured_loop,
                37 a_slow_handler_is_named,
                37 a_nested_sleep_is_not_held_against_a_handler,
            }
            busy_poll {
                38 follows_an_event_and_ends_its_turn,
                38 ends_with_the_first_event,
                38 ends_at_the_nearest_timer,
                38 timers_alone_start_none,
                38 is_off_at_zero_and_lasts_ten_milliseconds_at_most,
                38 needs_a_turn_that_waits_for_descriptors,
                38 an_interruption_or_a_failure_ends_it,
                38 ends_on_a_clock_that_stands_still,
                38 is_booked_as_sleep,
            }
            cost {
                4 a_steady_turn_is_one_poll,
                8 only_the_net_change_reaches_the_backend,
                17 a_warm_turn_allocates_nothing,
                17 a_warm_sleep_allocates_nothing,
                17 memory_follows_descriptors_and_not_the_set_size,
                27 dropping_the_loop_frees_its_memory,
            }
        }
    };
}

macro_rules! table {
    ($($topic:ident { $($rule:literal $name:ident,)* })*) => {
        /// Every check, topic by topic.
        pub(crate) static CHECKS: &[Check] = &[$($(Check {
            name: concat!(stringify!($topic), "::", stringify!($name)),
            rule: Some($rule),
            body: $topic::$name,
        },)*)*];
    };
}

__with_checks!(table);

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::path::Path;

    #[test]
    fn every_rule_has_a_check() {
        let package = Path::new(env!("CARGO_MANIFEST_DIR"));
        if package.join("Cargo.toml.orig").exists() {
            let reason = "a packaged crate has no docs/rules.md";
            return crate::skip::report_skip("every_rule_has_a_check", reason);
        }
        let page = std::fs::read_to_string(package.join("../docs/rules.md")).unwrap();
        let rules: Vec<u8> =
            page.lines().filter_map(|line| line.split_once(". ")?.0.parse().ok()).collect();
        assert!(rules.iter().copied().eq(1..=rules.len() as u8), "misnumbered rules: {rules:?}");
        let rules = BTreeSet::from_iter(rules);
        let checked: BTreeSet<u8> = super::CHECKS.iter().filter_map(|check| check.rule).collect();
        assert!(rules.is_subset(&checked), "rules without a check: {:?}", &rules - &checked);
        assert!(checked.is_subset(&rules), "checks of unknown rules: {:?}", &checked - &rules);
    }
}
