//! Fault injection for backends: a loop runs the same scenario many times, and each time a
//! different one of its calls to the kernel fails.

mod plan;
mod scenario;
mod system_calls;

use std::rc::Rc;
use std::{fs, io};

use ae_core::ApiState;

use self::plan::Plan;
pub use self::system_calls::{SYS_MMAP, fail_each_system_call};

/// A callback that a model of a kernel consults before each call. The argument says whether the
/// call is a wait, and the result is the `errno` to fail the call with, if any.
pub type Verdict = Box<dyn Fn(bool) -> Option<i32>>;

/// Fails each call to a model of a kernel in turn. `install` gives the model its [`Verdict`]. The
/// check for leaks counts the descriptors of the process, so no other test may run meanwhile.
pub fn fail_each_model_call<B: ApiState>(install: fn(Verdict), create: impl Fn() -> io::Result<B>) {
    let before = count_descriptors();
    Plan::each(|plan| {
        let plan = Rc::new(plan);
        let shared = Rc::clone(&plan);
        install(Box::new(move |is_wait| shared.verdict(is_wait)));
        scenario::run(&plan, &create);
        assert_eq!(count_descriptors(), before, "a leak; {plan:?}");
        plan.was_injected()
    });
}

fn count_descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}
