//! Names the shared library, so that programs record `libae` and not the path they linked it from.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    let name = match std::env::var("CARGO_CFG_TARGET_VENDOR").as_deref() {
        Ok("apple") => "-install_name,@rpath/libae.dylib",
        _ => "-soname,libae.so",
    };
    println!("cargo::rustc-cdylib-link-arg=-Wl,{name}");
}
