//! libae as C programs see it: each case of the C files beside this one, on each backend.
//!
//! `AE_TEST_WRAPPER="valgrind -q --error-exitcode=1"` puts a command in front of every program.

mod ae_c;
#[cfg(all(target_os = "linux", target_env = "gnu", target_pointer_width = "64"))]
mod cancel;
mod harness;

use std::process::Command;

use harness::{CASES, NAME, OWN_HEADER, case, cases, library, run, sorted, stdout};

/// Each case runs with libae in place of `ae.o`, and with `ae.c`.
macro_rules! both_ways {
    ($($case:ident)*) => {
        cases!(CASES: $($case)*);

        mod with_ae_c {
            use crate::harness::{CASES_WITH_AE_C, cases};

            cases!(CASES_WITH_AE_C: $($case)*);
        }
    };
}

both_ways! {
    masks_merge_and_part
    one_client_data
    same_function_is_called_once
    barrier_writes_first
    deleted_events_do_not_fire
    swap_of_directions_may_close_in_between
    swap_of_directions_is_not_examined_on_io_uring
    hang_up_wakes_the_reader
    set_size_limits_descriptors
    wait_reports_readiness
    null_loop_is_refused
    null_handler_is_refused
    descriptor_out_of_range_is_refused
    closed_descriptor_is_refused
    negative_set_size_is_refused
    huge_delays_neither_fire_nor_spin
    negative_delays_are_due_at_once
    api_name_is_the_backend
    closed_listener_refuses_connections
    port_is_free_right_after_exit
    child_that_exits_or_deletes_the_loop_leaves_the_parent_alone
    child_uses_the_loop_after_after_fork
    create_run_and_delete_on_three_threads
    loop_moves_from_a_thread_that_lives_on
    second_thread_turns_during_the_after_sleep_hook
    main_thread_deletes_and_resizes_while_the_loops_thread_is_paused
    stop_from_a_signal_handler
    signal_interrupts_wait
    timer_ids_only_increase
    timer_repeats_and_is_never_early
    finalizer_runs_once_after_the_handler
    finalizer_waits_for_its_handler
    finalizer_runs_before_the_sleep_not_in_delete
    finalizer_runs_between_the_hook_and_the_sleep
    finalizer_may_call_the_loop
    finalizers_run_at_destruction
    flags_choose_the_parts_of_a_turn
    time_events_alone_serve_files_too
    dont_wait_is_a_standing_switch
    main_clears_stop_and_finishes_its_turn
    nested_turn_reenters_a_file_handler
    nested_turn_reenters_the_hooks
    nested_turn_skips_a_running_timer
    handler_may_grow_the_loop
}

#[test]
fn program_keeps_its_own_header() {
    let backends: &[_] =
        if cfg!(target_os = "linux") { &["epoll", "uring", "select"] } else { &["auto"] };
    for &backend in backends {
        if case(&CASES, "one_client_data", backend) {
            stdout(run(&OWN_HEADER, None, Some(backend)));
        }
    }
}

#[test]
fn shared_library_links_and_has_the_default_backend() {
    let default = if cfg!(target_os = "linux") {
        "epoll"
    } else if cfg!(any(target_os = "illumos", target_os = "solaris")) {
        "evport"
    } else {
        "kqueue"
    };
    assert_eq!(stdout(run(&NAME, None, None)), format!("{default} {default}\n"));
}

#[test]
fn backend_is_named_before_there_is_a_loop() {
    assert_eq!(stdout(run(&NAME, None, Some("select"))), "select select\n");
}

#[test]
fn unknown_backend_gives_null_and_einval() {
    assert_eq!(stdout(run(&NAME, None, Some("abacus"))), "NULL EINVAL\n");
}

#[test]
fn shared_library_exports_only_the_api() {
    let api = "aeAfterFork aeCreateEventLoop aeCreateFileEvent aeCreateTimeEvent aeDeleteEventLoop \
               aeDeleteFileEvent aeDeleteTimeEvent aeGetApiName aeGetFileClientData \
               aeGetFileEvents aeGetSetSize aeMain aeProcessEvents aeResizeSetSize \
               aeSetAfterSleepProc aeSetBeforeSleepProc aeSetDontWait aeStop aeWait \
               libae_add_file libae_add_timer libae_after_fork libae_backend_name libae_create \
               libae_delete libae_delete_file libae_delete_timer libae_file_data libae_file_mask \
               libae_poll libae_resize libae_run libae_set_dont_wait libae_share_poll libae_turn \
               libae_wait";
    let (flags, prefix) = match cfg!(target_vendor = "apple") {
        true => (["-g", "-U"], "_"),
        false => (["-D", "--defined-only"], ""),
    };
    let shared = library(std::env::consts::DLL_EXTENSION);
    let table = stdout(Command::new("nm").args(flags).arg(shared).output().expect("cannot run nm"));
    let symbols = table.lines().filter_map(|line| line.rsplit(' ').next()?.strip_prefix(prefix));
    assert_eq!(sorted(symbols), sorted(api.split(' ')));
}
