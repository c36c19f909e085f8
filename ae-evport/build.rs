//! Decides whether there are event ports, so that no other file lists systems.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(has_evport)");
    if matches!(env::var("CARGO_CFG_TARGET_OS").as_deref(), Ok("illumos" | "solaris")) {
        println!("cargo::rustc-cfg=has_evport");
    }
}
