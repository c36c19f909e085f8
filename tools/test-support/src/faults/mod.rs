//! Fault injection for backends: a loop lives one scenario again and again, and each time another one
//! of its calls to the kernel fails.

mod plan;
mod scenario;
mod system_calls;

use std::rc::Rc;
use std::{fs, io};

use ae_core::ApiState;

use self::plan::Plan;
pub use self::system_calls::{SYS_MMAP, fail_each_system_call};

/// What a model of a kernel asks before each call: given whether the call is a wait, it returns the
/// error to fail it with, if any.
pub type Verdict = Box<dyn Fn(bool) -> Option<i32>>;

/// Fails each call to a model of a kernel in turn. `install` gives the model its [`Verdict`]. This
/// counts the descriptors of the process, so no other test may run meanwhile.
pub fn fail_each_model_call<B: ApiState>(install: fn(Verdict), create: impl Fn() -> io::Result<B>) {
    let before = descriptors();
    Plan::each(|plan| {
        let plan = Rc::new(plan);
        let shared = Rc::clone(&plan);
        install(Box::new(move |is_wait| shared.verdict(is_wait)));
        scenario::run(&plan, &create);
        assert_eq!(descriptors(), before, "a leak; {plan:?}");
        plan.has_struck()
    });
}

fn descriptors() -> usize {
    fs::read_dir("/proc/self/fd").unwrap().count()
}
