//! Fails each system call of the backend in turn.
#![cfg(target_os = "linux")]

use ae_select::{ApiState, Select};
use test_support::faults::fail_each_system_call;

#[test]
fn each_call_fails_in_turn() {
    fail_each_system_call(Select::create, &[libc::SYS_pselect6]);
}
