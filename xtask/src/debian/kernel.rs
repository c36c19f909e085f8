//! Kernel images.

use std::path::PathBuf;

use anyhow::Context;
use xshell::{Shell, cmd};

/// The image of Debian's newest cloud kernel of a `series`, such as 6.1. It is fetched once.
pub(crate) fn kernel(sh: &Shell, series: &str) -> anyhow::Result<PathBuf> {
    let image = super::home().join(format!("vmlinuz-{series}"));
    if image.exists() {
        return Ok(image);
    }
    let options = &super::private_apt(sh, "deb", None)?;
    let names = cmd!(sh, "apt-cache {options...} pkgnames linux-image-{series}.").read()?;
    let package = newest(&names).with_context(|| format!("this Debian has no Linux {series}"))?;
    let download = sh.create_temp_dir()?;
    let _dir = sh.push_dir(download.path());
    cmd!(sh, "apt-get -qq {options...} download {package}").quiet().run()?;
    let archive = sh.read_dir(".")?.pop().context("apt fetched nothing")?;
    cmd!(sh, "dpkg-deb --extract {archive} tree").quiet().run()?;
    let files = sh.read_dir("tree/boot")?;
    let found = files.iter().find(|file| file.to_string_lossy().contains("/vmlinuz-"));
    // Renamed last, so that an interrupted fetch is not taken for a whole one.
    sh.copy_file(found.context("the package has no kernel image")?, image.with_extension("part"))?;
    std::fs::rename(image.with_extension("part"), &image)?;
    Ok(image)
}

fn newest(names: &str) -> Option<&str> {
    let numbers = |name: &&str| -> Vec<u32> {
        name.split(|c: char| !c.is_ascii_digit()).filter_map(|part| part.parse().ok()).collect()
    };
    names.lines().filter(|name| name.ends_with("-cloud-amd64")).max_by_key(numbers)
}

#[test]
fn versions_are_compared_as_numbers() {
    let names = "linux-image-6.1.0-9-cloud-amd64\nlinux-image-6.1.0-50-cloud-amd64\n\
                 linux-image-6.1.0-51-cloud-amd64-dbg";
    assert_eq!(newest(names), Some("linux-image-6.1.0-50-cloud-amd64"));
}
