//! The list of checks of completion I/O, which apply only to backends that offer it.
//!
//! They all have the topic `completions`, whichever file they are in.

mod attaching;
mod endings;
mod input;
mod link;
mod output;

use crate::Check;

/// Passes the list of checks to the macro `$then`.
#[doc(hidden)]
#[macro_export]
macro_rules! __with_completions_checks {
    ($then:path) => {
        $then! {
            input {
                input_arrives_whole_and_in_order,
                unread_input_stays_readable,
                input_wakes_a_sleeping_loop,
                a_turn_that_may_not_wait_sees_all_input,
                sockets_do_not_mix_or_starve_each_other,
                an_unwatched_socket_holds_its_peer_back,
                an_allowed_plain_read_overtakes_nothing,
                unread_counts_what_was_received_ahead,
            }
            output {
                output_arrives_whole_and_in_order,
                the_next_poll_sends_a_copy,
                a_full_socket_is_writable_once_it_has_room,
                held_output_leaves_without_interest_in_writing,
                a_plain_write_after_a_flush_overtakes_nothing,
                unsent_counts_what_has_not_reached_the_socket,
                output_that_is_taken_back_is_not_sent,
            }
            endings {
                the_end_comes_right_behind_the_data,
                a_reset_comes_right_behind_the_data,
                data_comes_before_the_error_of_a_failed_send,
                a_send_to_a_closed_peer_fails_without_sigpipe,
                a_reset_wakes_a_full_socket_and_fails_its_output,
                output_goes_on_after_a_half_close,
            }
            attaching {
                only_stream_sockets_are_attached,
                a_detached_socket_is_left_alone,
                the_peer_sees_the_output_and_the_end_after_a_detach,
                a_full_socket_is_detached_without_waiting,
                a_reused_number_inherits_nothing,
                a_drop_ends_a_flushed_stream_cleanly,
                a_drop_resets_a_stream_that_it_cuts,
                a_drop_in_a_child_spares_the_parents_streams,
            }
        }
    };
}

macro_rules! table {
    ($($file:ident { $($name:ident,)* })*) => {
        pub(crate) static CHECKS: &[Check] = &[$($(Check {
            name: concat!("completions::", stringify!($name)),
            rule: None,
            body: $file::$name,
        },)*)*];
    };
}

__with_completions_checks!(table);
