//! libae as C programs see it: each case of the C files beside this one, on each backend.
//!
//! `AE_TEST_WRAPPER="valgrind -q --error-exitcode=1"` puts a command in front of every program.

mod harness;

use std::process::Command;

use harness::{CASES, NAME, OWN_HEADER, case, library, run, stdout};

macro_rules! backend {
    ($backend:ident: $($case:ident)*) => {
        mod $backend {
            use super::*;

            const BACKEND: &str = stringify!($backend);

            $(#[test]
            fn $case() {
                case(stringify!($case), BACKEND);
            })*

            #[test]
            fn program_keeps_its_own_header() {
                if case("api_name_is_the_backend", BACKEND) {
                    stdout(run(&OWN_HEADER, None, Some(BACKEND)));
                }
            }
        }
    };
}

macro_rules! cases {
    ($($case:ident)*) => {
        const LISTED: &[&str] = &[$(stringify!($case)),*];

        #[cfg(target_os = "linux")]
        backend!(epoll: $($case)*);
        #[cfg(target_os = "linux")]
        backend!(uring: $($case)*);
        #[cfg(any(target_os = "illumos", target_os = "solaris"))]
        backend!(evport: $($case)*);
        #[cfg(not(any(target_os = "linux", target_os = "illumos", target_os = "solaris")))]
        backend!(kqueue: $($case)*);
        backend!(select: $($case)*);
    };
}

cases! {
    masks_merge_and_part
    one_client_data
    same_function_is_called_once
    barrier_writes_first
    deleted_events_do_not_fire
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

fn sorted<'a>(names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
    let mut names: Vec<_> = names.collect();
    names.sort_unstable();
    names
}

#[test]
fn every_c_case_is_listed() {
    let found = stdout(run(&CASES, None, None));
    assert_eq!(sorted(found.lines()), sorted(LISTED.iter().copied()));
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
               aeSetAfterSleepProc aeSetBeforeSleepProc aeSetDontWait aeStop aeWait";
    let (flags, prefix) = match cfg!(target_vendor = "apple") {
        true => (["-g", "-U"], "_"),
        false => (["-D", "--defined-only"], ""),
    };
    let shared = library(std::env::consts::DLL_EXTENSION);
    let table = stdout(Command::new("nm").args(flags).arg(shared).output().expect("cannot run nm"));
    let symbols = table.lines().filter_map(|line| line.rsplit(' ').next()?.strip_prefix(prefix));
    assert_eq!(sorted(symbols), sorted(api.split(' ')));
}
