//! Fails each call to the model in turn.
#![cfg(target_os = "linux")]

mod model;

use model::sys::{FAULT, System};
use test_support::faults::fail_each_model_call;

#[test]
fn each_call_fails_in_turn() {
    for system in [System::Illumos, System::Solaris] {
        fail_each_model_call(|verdict| FAULT.set(Some(verdict)), || model::on(system));
    }
}
