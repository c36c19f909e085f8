//! Sets `has_uring` on the targets that the io-uring crate has bindings for.

use std::env;

const ARCHITECTURES: [&str; 5] = ["x86_64", "aarch64", "riscv64", "loongarch64", "powerpc64"];

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(has_uring)");
    let target = |key| env::var(format!("CARGO_CFG_TARGET_{key}")).unwrap_or_default();
    if target("OS") == "linux" && ARCHITECTURES.contains(&target("ARCH").as_str()) {
        println!("cargo::rustc-cfg=has_uring");
    }
}
