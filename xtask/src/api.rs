//! `cargo xtask api`: compares the public API with the listings under `api/`.

use std::collections::BTreeSet;

use anyhow::{bail, ensure};
use xshell::{Shell, cmd};

use crate::PUBLISHED;

/// How `api-lister` exits when rustdoc wrote a format that it does not know.
const UNKNOWN_FORMAT: i32 = 3;

pub(crate) fn run(sh: &Shell, bless: bool) -> anyhow::Result<()> {
    let skip = |reason: &str| {
        ensure!(!bless, "cannot write the listings: {reason}");
        crate::report_skip(format!("the check of the public API: {reason}"));
        Ok(())
    };
    if !cfg!(target_os = "linux") {
        return skip("the listings are of Linux's API");
    }
    cmd!(sh, "cargo build --quiet --package api-lister --target-dir target").run()?;
    let lister = crate::root().join("target/debug/api-lister");

    let (mut removed, mut added, mut listings) = (0, 0, Vec::new());
    for name in PUBLISHED {
        let output = cmd!(sh, "{lister} {name}").ignore_status().output()?;
        let errors = String::from_utf8_lossy(&output.stderr);
        if output.status.code() == Some(UNKNOWN_FORMAT) {
            return skip(errors.trim());
        }
        ensure!(output.status.success(), "cannot list {name}: {errors}");
        let listing = String::from_utf8(output.stdout)?;

        let path = format!("api/{name}.txt");
        let committed = if sh.path_exists(&path) { sh.read_file(&path)? } else { String::new() };
        let (old, new) = (entries(&committed), entries(&listing));
        removed += old.difference(&new).inspect(|entry| println!("{name}: - {entry}")).count();
        added += new.difference(&old).inspect(|entry| println!("{name}: + {entry}")).count();
        listings.push((path, listing));
    }
    match (removed, added) {
        (0, 0) => println!("ok: the public API is as api/ lists it"),
        (0, _) if bless => {
            listings.iter().try_for_each(|(path, listing)| sh.write_file(path, listing))?;
            println!("wrote api/: {added} added");
        }
        (0, _) => bail!(
            "the public API only grew: {added} added. If it is to be kept for good, run \
             `cargo xtask api --bless` and commit api/"
        ),
        _ => bail!(
            "the public API has a BREAK, which --bless does not accept: {removed} removed or \
             changed, {added} added. Put back what is marked -, or see api/README.md"
        ),
    }
    Ok(())
}

/// A listing's lines. An indented one is joined to its heading, whose bounds are part of it.
fn entries(listing: &str) -> BTreeSet<String> {
    let mut heading = "";
    let entry = |line| match str::strip_prefix(line, "    ") {
        Some(member) => format!("{heading} {{ {member} }}"),
        None => {
            heading = line;
            line.to_owned()
        }
    };
    listing.lines().map(entry).collect()
}

#[test]
fn a_method_that_moves_under_other_bounds_is_a_change() {
    let old = entries("impl<T> A<T>\n    fn f()\nimpl<T: Send> A<T>\n");
    let new = entries("impl<T> A<T>\nimpl<T: Send> A<T>\n    fn f()\n");
    assert_eq!(Vec::from_iter(old.difference(&new)), ["impl<T> A<T> { fn f() }"]);
}
