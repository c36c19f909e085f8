//! Turning the list of checks into `#[test]`s.

use std::io;

use ae_core::ApiState;

use crate::skip::report_skip;
use crate::{Check, Outcome};

/// Makes one `#[test]` per check, named `topic::check`.
///
/// - `conformance!(Backend)` tests what `ApiState::create` makes. It also installs
///   [`CountingAllocator`](crate::CountingAllocator), so use it once per test file.
/// - `conformance!(name, constructor)` tests a variant, in the module `name`. The constructor is a
///   function or closure that returns `io::Result<impl ApiState>`.
///
/// Each topic is a module, such as `files` or `process`, and a later release may add more. So give
/// the suite a test file of its own, with as few other names in it as you can.
///
/// A skipped check does not fail its test. It prints the reason, bypassing the capture of output.
#[macro_export]
macro_rules! conformance {
    ($name:ident, $constructor:expr $(,)?) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;
            $crate::__suite!($constructor);
        }
    };
    ($backend:ty $(,)?) => {
        #[global_allocator]
        static CONFORMANCE_ALLOCATOR: $crate::CountingAllocator = $crate::CountingAllocator::new();
        $crate::__suite!(<$backend as $crate::__private::ApiState>::create);
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __suite {
    ($constructor:expr) => {
        fn run_conformance_check(name: &str) {
            $crate::__private::run_as_test(module_path!(), name, $constructor);
        }
        $crate::__with_checks!($crate::__tests);
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __tests {
    ($($topic:ident { $($rule:literal $name:ident,)* })*) => {$(
        mod $topic {$(
            #[test]
            fn $name() {
                super::run_conformance_check(concat!(stringify!($topic), "::", stringify!($name)));
            }
        )*}
    )*};
}

/// Makes one `#[test]` per check of [`Completions`](ae_core::backend::Completions), named
/// `name::completions::check`. [`conformance!`] makes none of these.
///
/// The constructor is a function or closure that returns `io::Result<impl ApiState>`. The checks
/// are skipped, with the reason, where the backend offers no completion I/O or declines a stream
/// socket.
///
/// ```text
/// ae_testkit::completions_conformance!(default, Uring::create);
/// ```
#[macro_export]
macro_rules! completions_conformance {
    ($name:ident, $constructor:expr $(,)?) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;
            fn run_conformance_check(name: &str) {
                $crate::__private::run_as_test(module_path!(), name, $constructor);
            }
            $crate::__with_completions_checks!($crate::__completions_tests);
        }
    };
}

#[doc(hidden)]
#[macro_export]
macro_rules! __completions_tests {
    ($($file:ident { $($name:ident,)* })*) => {
        mod completions {$($(
            #[test]
            fn $name() {
                super::run_conformance_check(concat!("completions::", stringify!($name)));
            }
        )*)*}
    };
}

/// The body of each generated `#[test]`.
pub fn run_as_test<B: ApiState>(module: &str, name: &str, constructor: impl Fn() -> io::Result<B>) {
    let check = Check::named(name).expect("tests are made from the list of checks");
    match check.run(constructor) {
        Outcome::Passed => {}
        Outcome::Failed(message) => match check.rule {
            Some(rule) => panic!("{name} (rule {rule}) failed: {message}"),
            None => panic!("{name} failed: {message}"),
        },
        Outcome::Skipped(reason) => report_skip(&format!("{module}::{name}"), reason),
    }
}
