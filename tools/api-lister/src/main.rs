//! Prints what a crate of the workspace promises, for `cargo xtask api`: `api-lister PACKAGE`.
//!
//! It is a program of its own so that `cargo xtask` need not compile its dependencies.

mod constants;
mod features;
mod header;
mod items;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use rustdoc_types::FORMAT_VERSION;
use xshell::{Shell, cmd};

/// The exit code when rustdoc wrote a format that this cannot read.
const UNKNOWN_FORMAT: u8 = 3;

/// A folder of its own, because build scripts run again when `RUSTC_BOOTSTRAP` changes.
const TARGET_DIR: &str = "target/api";

/// Headings, each with its members. It is sorted and equal `impl` blocks are merged, so that moving
/// code between files changes nothing.
type Listing = BTreeMap<String, BTreeSet<String>>;

fn main() -> anyhow::Result<ExitCode> {
    let package = std::env::args().nth(1).context("usage: api-lister PACKAGE")?;
    let sh = Shell::new()?;
    if package == "ae-ffi" {
        print!("{}", header::list(&sh.read_file("ae-ffi/include/ae.h")?));
    } else {
        let path = rustdoc(&sh, &package)?;
        let json: serde_json::Value = serde_json::from_str(&sh.read_file(&path)?)?;
        let format = json["format_version"].as_u64().context("this is not rustdoc's JSON")?;
        if format != u64::from(FORMAT_VERSION) {
            eprintln!(
                "this rustdoc writes JSON format {format}, and tools/api-lister reads {FORMAT_VERSION}, \
                 which Rust 1.95 writes"
            );
            return Ok(ExitCode::from(UNKNOWN_FORMAT));
        }
        let listing = items::list(&serde_json::from_value(json)?, &path)?;
        for (heading, members) in &listing {
            println!("{heading}");
            members.iter().for_each(|member| println!("    {member}"));
        }
        print!("{}", constants::list(&sh, &package, &listing)?);
    }
    print!("{}", features::list(&sh, &package)?);
    Ok(ExitCode::SUCCESS)
}

/// Has rustdoc describe `package`, and returns the path of the JSON.
fn rustdoc(sh: &Shell, package: &str) -> anyhow::Result<PathBuf> {
    // Nothing is linked, so a backend can be listed on a system that lacks its multiplexer.
    let cfg: &[&str] = match package {
        "ae-kqueue" => &["--cfg", "has_kqueue"],
        "ae-evport" => &["--cfg", "has_evport"],
        _ => &[],
    };
    let features = (package == "ae-stream").then_some("--all-features");
    cmd!(sh, "cargo rustdoc --quiet --lib --package {package} --target-dir {TARGET_DIR}")
        .args(features)
        .args(["--", "-Zunstable-options", "--output-format=json", "--cap-lints=allow"])
        .args(cfg)
        .env("RUSTC_BOOTSTRAP", "1")
        .quiet()
        .run()?;
    Ok(format!("{TARGET_DIR}/doc/{}.json", package.replace('-', "_")).into())
}
