//! libae: the functions of Redis's `ae.h`, over `ae-core`. `include/ae.h` describes them.
//!
//! # Safety
//!
//! Every function asks the same of its caller: the loop is null, or came from
//! [`aeCreateEventLoop`] and has not been deleted, and callbacks return normally.
#![allow(non_snake_case, non_camel_case_types, clippy::missing_safety_doc)]

mod files;
mod gate;
mod handle;
mod timers;
mod turns;
mod wait;

use std::ffi::c_int;

pub use files::*;
pub use handle::*;
pub use timers::*;
pub use turns::*;
pub use wait::*;

const AE_OK: c_int = 0;
const AE_ERR: c_int = -1;

type Loop = ae_auto::EventLoop<Program>;

/// The loop's state: what the C program has registered, in C's terms.
struct Program {
    handle: *mut aeEventLoop,
    files: files::Files,
    timers: timers::Timers,
    hooks: turns::Hooks,
}

/// A failure, as `errno` will have it.
struct Errno(c_int);

impl From<ae_auto::Error> for Errno {
    fn from(error: ae_auto::Error) -> Errno {
        Errno(match error.kind() {
            ae_auto::ErrorKind::OutOfRange | ae_auto::ErrorKind::InUse => libc::ERANGE,
            _ => error.raw_os_error().unwrap_or(libc::EINVAL),
        })
    }
}

/// Runs the body of a C function. On an error it sets `errno` and returns `failure`. A panic, which
/// would be a bug in libae, goes no further than here.
#[inline]
fn boundary<T>(failure: T, body: impl FnOnce() -> Result<T, Errno>) -> T {
    let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(body));
    result.unwrap_or(Err(Errno(libc::EIO))).unwrap_or_else(|Errno(code)| {
        nix::errno::Errno::set_raw(code);
        failure
    })
}
