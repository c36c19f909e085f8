//! Random scripts, checked against a reference model.
//!
//! `AE_SEED` picks other scripts, and `AE_CASES` says how many to run. All cases must fit within
//! the check's deadline, so for more coverage run more seeds.

use std::ffi::CStr;

use crate::machine;
use crate::support::*;

const SEED: u64 = 1;
const CASES: u64 = 200;

pub(super) fn scripts_agree_with_the_model(kit: &Kit) {
    let (seed, cases) = (env_number(c"AE_SEED", SEED), env_number(c"AE_CASES", CASES));
    assert!(cases > 0, "AE_CASES must be at least 1");
    machine::explore(&|| kit.backend(), seed, cases).unwrap_or_else(|failure| panic!("{failure}"));
}

/// Reads a number from the environment with `libc::getenv`. `std::env` takes a lock, which a thread
/// of the parent may have held at the fork, and nix has no `getenv`.
fn env_number(name: &CStr, default: u64) -> u64 {
    // SAFETY: the name is a C string, and this process has no other thread to change the value.
    let value = unsafe {
        let at = libc::getenv(name.as_ptr());
        (!at.is_null()).then(|| CStr::from_ptr(at))
    };
    value.map_or(default, |value| {
        let number = value.to_string_lossy().parse();
        number.unwrap_or_else(|_| panic!("{name:?} must be a whole number, and is {value:?}"))
    })
}
