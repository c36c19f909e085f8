//! Making named tests of each function, and running each alone with a deadline.

use std::collections::BTreeMap;
use std::io;
use std::process::Command;

use ae_auto::Auto;
use ae_core::ApiState;
use test_support::skip_refused;

use crate::rig::Rig;

/// Makes a test of each function on each variant. Those after `unfiltered:` are about what a filter
/// changes by its nature, such as which system calls carry the bytes.
macro_rules! suite {
    ($($test:ident),* $(,)? $(; unfiltered: $($plain:ident),* $(,)?)?) => {
        $(suite!(@one $test, filtered);)*
        $($(suite!(@one $plain);)*)?
    };
    (@one $test:ident $(, $extra:ident)?) => {
        test_support::suite!(crate::variants::run, [$($extra)?] [uring_readiness, uring_starved]: $test);
    };
}

pub(crate) fn backend(variant: &str) -> io::Result<Box<dyn ApiState>> {
    ae_testkit::__private::forgo_scarce_locked_memory();
    Ok(match variant {
        #[cfg(all(
            target_os = "linux",
            any(
                target_arch = "x86_64",
                target_arch = "aarch64",
                target_arch = "riscv64",
                target_arch = "loongarch64",
                target_arch = "powerpc64"
            )
        ))]
        "uring_readiness" | "uring_starved" => Box::new(match variant {
            "uring_readiness" => ae_uring::Uring::builder().receive_buffers(0).build()?,
            _ => ae_uring::Uring::builder().receive_buffers(2).entries(2).build()?,
        }),
        // Where `ae-uring` is empty, this gives the refusal that skips the test.
        name if name.starts_with("uring") => Box::new(Auto::named("uring")?),
        "filtered" => {
            crate::buffering::IS_ON.store(true, std::sync::atomic::Ordering::Relaxed);
            Box::new(Auto::named("auto")?)
        }
        name => Box::new(Auto::named(name)?),
    })
}

pub(crate) fn run(name: &str, variant: &'static str, test: fn(Rig)) {
    test_support::in_own_process(name, || match backend(variant) {
        Ok(backend) => test(Rig::new(name.into(), variant, backend)),
        Err(error) => skip_refused(name, error),
    });
}

/// Asks this program for its list of tests, which is what the macros really made.
#[test]
fn every_backend_has_a_variant() {
    let listing = Command::new(std::env::current_exe().unwrap()).arg("--list").output().unwrap();
    assert!(listing.status.success(), "{listing:?}");
    let listing = String::from_utf8(listing.stdout).unwrap();
    let mut variants = BTreeMap::<&str, Vec<&str>>::new();
    for line in listing.lines().filter_map(|line| line.strip_suffix(": test")) {
        let (test, variant) = line.rsplit_once("::").unwrap_or_default();
        variants.entry(test).or_default().push(variant);
    }
    // A test that was not made by `suite!` is named after no backend.
    variants.retain(|_, made| Auto::names().any(|name| made.contains(&name)));
    assert!(!variants.is_empty(), "no test runs on any backend");
    for (test, made) in variants {
        for name in Auto::names() {
            assert!(made.contains(&name), "{test} is not run on {name}, only on {made:?}");
        }
    }
}
