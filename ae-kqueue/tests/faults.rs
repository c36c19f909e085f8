//! Fails each call to the model in turn: `kqueue`, `kevent`, its wait, and each filter that it adds.
#![cfg(target_os = "linux")]

#[allow(dead_code, reason = "the model has more personalities than are used here")]
mod model;

use model::System;
use model::sys::FAULT;
use test_support::faults::fail_each_model_call;

#[test]
fn each_call_fails_in_turn() {
    for system in [System::FreeBsd, System::MacOs] {
        fail_each_model_call(|verdict| FAULT.set(Some(verdict)), || model::on(system));
    }
}
