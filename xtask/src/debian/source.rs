//! Source packages.

use std::path::PathBuf;

use anyhow::Context;
use xshell::{Shell, cmd};

/// The top of the unpacked and patched source of `package`. It is fetched once: build in a copy.
pub(crate) fn source(sh: &Shell, package: &str) -> anyhow::Result<PathBuf> {
    fetch(sh, None, package)
}

/// Like [`source`], from another of Debian's suites than the system's.
pub(crate) fn source_in(sh: &Shell, suite: &str, package: &str) -> anyhow::Result<PathBuf> {
    fetch(sh, Some(suite), package)
}

fn fetch(sh: &Shell, suite: Option<&str>, package: &str) -> anyhow::Result<PathBuf> {
    let home = super::home().join(suite.unwrap_or_default());
    let tree = home.join(package);
    if tree.exists() {
        return Ok(tree);
    }
    let options = super::private_apt(sh, "deb-src", suite)?;
    let download = home.join(format!("{package}.download"));
    sh.remove_path(&download)?;
    let _dir = sh.push_dir(sh.create_dir(&download)?);
    cmd!(sh, "apt-get -qq {options...} source --download-only {package}")
        .quiet()
        .run()
        .with_context(|| format!("cannot fetch Debian's source of {package}"))?;
    let files = sh.read_dir(&download)?;
    let dsc = files.iter().find(|file| file.extension().is_some_and(|end| end == "dsc"));
    let dsc = dsc.with_context(|| format!("apt fetched no .dsc file for {package}"))?;
    cmd!(sh, "dpkg-source -q --extract {dsc} tree").run()?;
    // Renamed last, so that an interrupted fetch is not taken for a whole one.
    std::fs::rename(download.join("tree"), &tree)?;
    sh.remove_path(&download)?;
    Ok(tree)
}
