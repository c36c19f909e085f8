//! The rules of connections over TLS, judged by a peer that does not use the loop.

/// Makes a test of each function on each backend. `runner` is the function of `rig` that calls it.
macro_rules! suite {
    ($runner:ident: $($test:ident),* $(,)?) => {$(
        mod $test {
            #[cfg(target_os = "linux")]
            suite!(@on $runner $test: epoll, uring);
            #[cfg(any(target_os = "illumos", target_os = "solaris"))]
            suite!(@on $runner $test: evport);
            #[cfg(not(any(target_os = "linux", target_os = "illumos", target_os = "solaris")))]
            suite!(@on $runner $test: kqueue);
            suite!(@on $runner $test: select);
        }
    )*};
    (@on $runner:ident $test:ident: $($backend:ident),*) => {$(
        #[test]
        fn $backend() {
            crate::rig::$runner(module_path!(), stringify!($backend), super::$test);
        }
    )*};
}

#[path = "../../../ae-net/tests/support/certificates.rs"]
mod certificates;
mod closing;
mod configs;
mod examples;
mod failing;
mod flow;
mod handshake;
mod identity;
mod openssl;
mod peer;
#[path = "../../../ae-net/tests/support/program.rs"]
mod program;
mod relay;
mod rig;
#[path = "../../../ae-net/tests/support/skip.rs"]
mod skip;
