//! The values of a crate's public constants. Rustdoc does not tell them, so a program prints them.

use xshell::{Shell, cmd};

use crate::{Listing, TARGET_DIR};

/// Methods that give the number behind a value. `Debug`, which the rest go by, may hide it.
const NUMBERS: [&str; 3] = ["bits", "as_raw", "as_nanos"];

/// A line `value EXPRESSION = VALUE` for each constant in `listing`.
pub(crate) fn list(sh: &Shell, package: &str, listing: &Listing) -> anyhow::Result<String> {
    let print = |it: &String| format!("    println!(\"value {it} = {{:?}}\", {it});\n");
    let body: String = expressions(listing).iter().map(print).collect();
    if body.is_empty() {
        return Ok(String::new());
    }
    let root = sh.current_dir();
    let _dir = sh.push_dir(sh.create_dir(format!("{TARGET_DIR}/constants"))?);
    let manifest = format!(
        "[workspace]\n[package]\nname = \"constants\"\nedition = \"2024\"\n\
         [dependencies]\n{package} = {{ path = {:?} }}\n",
        root.join(package)
    );
    sh.write_file("Cargo.toml", manifest)?;
    sh.write_file("src/main.rs", format!("fn main() {{\n{body}}}\n"))?;
    sh.copy_file(root.join("Cargo.lock"), "Cargo.lock")?;
    Ok(cmd!(sh, "cargo run --quiet --target-dir target").read()? + "\n")
}

/// An expression for each constant, but for those in the impl of a trait.
fn expressions(listing: &Listing) -> Vec<String> {
    let lines = listing
        .iter()
        .filter(|(heading, _)| !(heading.starts_with("impl") && heading.contains(" for ")))
        .flat_map(|(heading, members)| [heading].into_iter().chain(members));
    let expression = |line: &String| {
        let constant = line.strip_prefix("pub const ")?;
        let (path, kind) = constant.split_once(": ").filter(|(path, _)| !path.contains(' '))?;
        let kind = if kind == "Self" { path.rsplit_once("::")?.0 } else { kind };
        let number = NUMBERS.iter().find(|method| {
            let signature = format!("fn {kind}::{method}(");
            lines.clone().any(|line| line.contains(&signature))
        });
        Some(number.map_or(path.to_owned(), |method| format!("{path}.{method}()")))
    };
    lines.clone().filter_map(expression).collect()
}

#[test]
fn flags_go_by_their_bits_and_other_constants_by_debug() {
    let block = |heading: &str, members: &[&str]| {
        (heading.to_owned(), members.iter().map(|member| (*member).to_owned()).collect())
    };
    let listing = Listing::from([
        block("impl a::M", &["pub const a::M::X: Self", "pub const fn a::M::bits(&self) -> u8"]),
        block("impl b::Flags for a::M", &["pub const a::M::FLAGS: u8"]),
        block("pub const a::MOST: usize", &[]),
        block("pub const fn a::f<T: Copy>()", &[]),
    ]);
    assert_eq!(expressions(&listing), ["a::M::X.bits()", "a::MOST"]);
}
