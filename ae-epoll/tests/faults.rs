//! Fails each system call of the backend in turn.
#![cfg(target_os = "linux")]

use ae_epoll::{ApiState, Epoll};
use test_support::faults::fail_each_system_call;

#[test]
fn each_call_fails_in_turn() {
    fail_each_system_call(Epoll::create, &[libc::SYS_epoll_create1, libc::SYS_epoll_ctl]);
}
