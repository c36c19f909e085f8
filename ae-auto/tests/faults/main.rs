//! The backends when the kernel refuses: one call at a time, and whole calls as a sandbox does.
#![cfg(target_os = "linux")]

mod each_call;
mod filter;
mod plan;
mod scenario;
mod seccomp;
