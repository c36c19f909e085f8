//! Turning the list of checks into `#[test]`s.

/// Makes one `#[test]` per check, named `topic::check`.
///
/// - `conformance!(Backend)` tests what `ApiState::create` makes. It also installs
///   [`CountingAllocator`](crate::CountingAllocator), so use it once per test file.
/// - `conformance!(name, constructor)` tests a variant, in the module `name`. The constructor is a
///   function or closure that returns `io::Result<impl ApiState>`.
///
/// A skipped check does not fail its test. It prints the reason, past the capture of output.
#[macro_export]
macro_rules! conformance {
    ($name:ident, $constructor:expr $(,)?) => {
        mod $name {
            #[allow(unused_imports)]
            use super::*;
            $crate::conformance!(@tests $constructor);
        }
    };
    (@tests $constructor:expr) => {
        fn run_conformance_check(name: &str) {
            $crate::__private::run_as_test(module_path!(), name, &$crate::boxed($constructor));
        }
        $crate::__with_checks!($crate::__tests);
    };
    ($backend:ty) => {
        #[global_allocator]
        static CONFORMANCE_ALLOCATOR: $crate::CountingAllocator = $crate::CountingAllocator::new();
        $crate::conformance!(@tests <$backend as $crate::__private::ApiState>::create);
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
