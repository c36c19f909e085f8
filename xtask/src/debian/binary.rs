//! Binary packages. They are unpacked and never installed, so none of their scripts runs.

use std::path::{Path, PathBuf};

use anyhow::Context;
use xshell::{Shell, cmd};

/// A script that becomes the program at `path` in `packages`, such as `usr/sbin/nginx`.
pub(crate) fn program(sh: &Shell, path: &str, packages: &[&str]) -> anyhow::Result<PathBuf> {
    let tree = unpacked(sh, path.rsplit('/').next().unwrap_or(path), packages)?;
    write_launcher(sh, &tree, path)?;
    Ok(tree.join("run"))
}

/// The folder that `packages` are unpacked in. They are fetched once, with those that they depend on
/// and that the system lacks.
pub(crate) fn unpacked(sh: &Shell, name: &str, packages: &[&str]) -> anyhow::Result<PathBuf> {
    let tree = super::home().join(format!("{name}.unpacked"));
    if !tree.exists() {
        let download = super::home().join(format!("{name}.download"));
        sh.remove_path(&download)?;
        unpack(sh, packages, &download).with_context(|| format!("cannot fetch Debian's {name}"))?;
        // Renamed last, so that an interrupted fetch is not taken for a whole one.
        std::fs::rename(download.join("tree"), &tree)?;
        sh.remove_path(&download)?;
    }
    Ok(tree)
}

/// Downloads into `dir`, and unpacks into `tree` there.
fn unpack(sh: &Shell, packages: &[&str], dir: &Path) -> anyhow::Result<()> {
    let options = &super::private_apt(sh, "deb", None)?;
    let _dir = sh.push_dir(sh.create_dir(dir)?);
    let plan =
        cmd!(sh, "apt-get {options...} --simulate --no-install-recommends install {packages...}");
    let plan = plan.read()?;
    let lacking = lacking(&plan).filter(|package| !packages.contains(package));
    cmd!(sh, "apt-get -qq {options...} download {packages...} {lacking...}").quiet().run()?;
    for archive in sh.read_dir(dir)? {
        cmd!(sh, "dpkg-deb --extract {archive} tree").quiet().run()?;
    }
    Ok(())
}

/// The packages that a simulated installation would add. For an upgrade apt gives the old version in
/// square brackets. Those are left out, since a second C library would not suit the system's loader.
fn lacking(plan: &str) -> impl Iterator<Item = &str> {
    plan.lines().filter_map(|line| {
        let (package, versions) = line.strip_prefix("Inst ")?.split_once(' ')?;
        versions.starts_with('(').then_some(package)
    })
}

/// Writes `run`, which keeps its process id, so that whoever starts it can measure and end the program.
fn write_launcher(sh: &Shell, tree: &Path, path: &str) -> anyhow::Result<()> {
    let triplet = cmd!(sh, "dpkg-architecture --query DEB_HOST_MULTIARCH").read()?;
    let script = format!(
        "#!/bin/sh\ntree=${{0%/*}}\n\
         export LD_LIBRARY_PATH=\"$tree/usr/lib/{triplet}:$tree/lib/{triplet}:$tree/usr/lib\"\n\
         exec \"$tree/{path}\" \"$@\"\n"
    );
    let launcher = tree.join("run");
    sh.write_file(&launcher, script)?;
    Ok(cmd!(sh, "chmod +x {launcher}").quiet().run()?)
}

#[test]
fn only_new_packages_are_lacking() {
    let plan = "Reading package lists...\n\
                Inst libc6 [2.36-9] (2.36-10 Debian:12/stable [amd64])\n\
                Inst liblzf1 (3.6-3 Debian:12/stable [amd64])\n\
                Conf liblzf1 (3.6-3 Debian:12/stable [amd64])\n";
    assert_eq!(lacking(plan).collect::<Vec<_>>(), ["liblzf1"]);
}
