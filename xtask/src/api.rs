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
        println!("SKIPPED the check of the public API: {reason}");
        Ok(())
    };
    if !cfg!(target_os = "linux") {
        return skip("the listings are of Linux's API");
    }
    cmd!(sh, "cargo build --quiet --package api-lister --target-dir target").run()?;
    let (mut removed, mut added) = (0, 0);
    for name in PUBLISHED {
        let mut listing = match name {
            "ae-ffi" => c_listing(&sh.read_file("ae-ffi/include/ae.h")?),
            _ => match rust_listing(sh, name)? {
                Ok(listing) => listing,
                Err(reason) => return skip(&reason),
            },
        };
        listing += &features(&sh.read_file(format!("{name}/Cargo.toml"))?);

        let path = format!("api/{name}.txt");
        let committed = if sh.path_exists(&path) { sh.read_file(&path)? } else { String::new() };
        let (old, new) = (entries(&committed), entries(&listing));
        removed += old.difference(&new).inspect(|entry| println!("{name}: - {entry}")).count();
        added += new.difference(&old).inspect(|entry| println!("{name}: + {entry}")).count();
        if bless {
            sh.write_file(&path, listing)?;
        }
    }
    match (removed, added) {
        (0, 0) => println!("ok: the public API is as api/ lists it"),
        _ if bless => println!("wrote api/: {removed} removed, {added} added"),
        (0, _) => bail!(
            "the public API only grew: {added} added. If it is to be kept for good, run \
             `cargo xtask api --bless` and commit api/"
        ),
        _ => bail!(
            "the public API has a BREAK: {removed} removed or changed, {added} added. Put back \
             what is marked -, or raise the version and run `cargo xtask api --bless`"
        ),
    }
    Ok(())
}

/// A crate's public items, or the reason why this toolchain cannot list them.
fn rust_listing(sh: &Shell, name: &str) -> anyhow::Result<Result<String, String>> {
    // Nothing is linked, so the kqueue backend can be listed without a kqueue.
    let cfg: &[&str] = if name == "ae-kqueue" { &["--cfg", "has_kqueue"] } else { &[] };
    // A folder of its own, because build scripts run again when RUSTC_BOOTSTRAP changes.
    cmd!(sh, "cargo rustdoc --quiet --lib --package {name} --target-dir target/api")
        .args(["--", "-Zunstable-options", "--output-format=json", "--cap-lints=allow"])
        .args(cfg)
        .env("RUSTC_BOOTSTRAP", "1")
        .quiet()
        .run()?;
    let json = format!("target/api/doc/{}.json", name.replace('-', "_"));
    let lister = crate::root().join("target/debug/api-lister");
    let output = cmd!(sh, "{lister} {json}").ignore_status().output()?;
    let errors = String::from_utf8_lossy(&output.stderr);
    match output.status.code() {
        Some(0) => Ok(Ok(String::from_utf8(output.stdout)?)),
        Some(UNKNOWN_FORMAT) => Ok(Err(errors.trim().to_owned())),
        _ => bail!("cannot list {name}: {errors}"),
    }
}

/// A header's macros, types and prototypes, one a line, without comments.
fn c_listing(header: &str) -> String {
    let code: String = header
        .split("/*")
        .enumerate()
        .map(|(i, part)| if i == 0 { part } else { part.split_once("*/").map_or("", |p| p.1) })
        .collect();
    let (directives, declarations): (Vec<_>, Vec<_>) = code
        .lines()
        .filter(|line| !matches!(*line, "extern \"C\" {" | "}"))
        .partition(|line| line.starts_with('#'));
    let declarations = declarations.join(" ");
    let lines: BTreeSet<_> = directives
        .into_iter()
        .filter(|line| line.starts_with("#define AE_"))
        .chain(declarations.split_inclusive(';').filter(|text| text.ends_with(';')))
        .map(|text| text.split_whitespace().collect::<Vec<_>>().join(" ") + "\n")
        .collect();
    lines.into_iter().collect()
}

/// The names in a manifest's `[features]`, and what is on by default.
fn features(manifest: &str) -> String {
    let table = manifest.lines().skip_while(|line| *line != "[features]").skip(1);
    table
        .take_while(|line| !line.starts_with('['))
        .filter(|line| !line.starts_with('#'))
        .filter_map(|line| line.split_once(" = "))
        .map(|(name, list)| match name {
            "default" => format!("feature default = {list}\n"),
            _ => format!("feature {name}\n"),
        })
        .collect()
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_header_is_listed_without_its_comments_and_layout() {
        let header = "/* a; b */\n#define GUARD\nextern \"C\" {\n#define AE_OK  0 /* fine */\n\
                      int f(int a,\n      int b);\n}\n#endif\n";
        assert_eq!(c_listing(header), "#define AE_OK 0\nint f(int a, int b);\n");
    }

    #[test]
    fn features_are_listed_by_name() {
        let manifest = "[features]\n# a = b\nx = [\"dep:y\"]\n\n[dependencies]\ny = \"1\"\n";
        assert_eq!(features(manifest), "feature x\n");
    }

    #[test]
    fn a_method_that_moves_under_other_bounds_is_a_change() {
        let old = entries("impl<T> A<T>\n    fn f()\nimpl<T: Send> A<T>\n");
        let new = entries("impl<T> A<T>\nimpl<T: Send> A<T>\n    fn f()\n");
        assert_eq!(Vec::from_iter(old.difference(&new)), ["impl<T> A<T> { fn f() }"]);
    }
}
