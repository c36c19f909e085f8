//! libae: the functions of Redis 7.0's `ae.h`, which `include/ae.h` describes.
//!
//! The functions forward to `ae-ffi-core`, as `ae.c` does for a program that compiles `ae.c`
//! against its own header.
//!
//! # Safety
//!
//! Every function asks the same of its caller: the loop is null, or came from
//! [`aeCreateEventLoop`] and has not been deleted, and callbacks return normally.
#![allow(non_snake_case, non_camel_case_types, clippy::missing_safety_doc)]

mod functions;
mod handle;

pub use functions::*;
pub use handle::*;
