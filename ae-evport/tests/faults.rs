//! Fails each call to the model in turn.
#![cfg(target_os = "linux")]

mod model;
#[path = "../../ae-auto/tests/faults/plan.rs"]
mod plan;
#[path = "../../ae-auto/tests/faults/scenario.rs"]
mod scenario;

use std::fs;
use std::rc::Rc;

use model::sys::{FAULT, System};
use plan::{ERRORS, Plan};

/// One test, because it counts the descriptors of the process.
#[test]
fn each_call_fails_in_turn() {
    let descriptors = || fs::read_dir("/proc/self/fd").unwrap().count();
    let before = descriptors();
    for system in [System::Illumos, System::Solaris] {
        for errno in ERRORS {
            let count = Plan::each(errno, |plan| {
                let plan = Rc::new(plan);
                let shared = Rc::clone(&plan);
                FAULT.set(Some(Box::new(move |is_wait| shared.verdict(is_wait))));
                scenario::run(&plan, || model::on(system));
                assert_eq!(descriptors(), before, "a leak; {plan:?}");
                plan.has_struck()
            });
            println!("failed {count} calls with errno {errno}");
            assert!(count > 0);
        }
    }
}
