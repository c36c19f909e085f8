//! Decides where `kqueue` comes from, so that no other file lists systems.

use std::env;

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    println!("cargo::rustc-check-cfg=cfg(has_kqueue)");
    match env::var("CARGO_CFG_TARGET_OS").unwrap_or_default().as_str() {
        "macos" | "freebsd" | "netbsd" | "openbsd" => println!("cargo::rustc-cfg=has_kqueue"),
        #[cfg(feature = "libkqueue")]
        "linux" => link_libkqueue(),
        _ => {}
    }
}

#[cfg(feature = "libkqueue")]
fn link_libkqueue() {
    match pkg_config::probe_library("libkqueue") {
        Ok(library) => {
            println!("cargo::rustc-cfg=has_kqueue");
            // This package's tests then find a library that is outside the loader's path.
            for path in library.link_paths {
                println!("cargo::rustc-link-arg=-Wl,-rpath,{}", path.display());
            }
        }
        Err(error) => {
            eprintln!(
                "the feature `libkqueue` needs libkqueue, and pkg-config did not find it. Install \
                 it and put the folder of libkqueue.pc in PKG_CONFIG_PATH, or leave the feature \
                 off.\n{error}"
            );
            std::process::exit(1);
        }
    }
}
