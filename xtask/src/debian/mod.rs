//! Debian's source packages, fetched under `target/` without touching the system's apt set-up.

mod archives;

use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use xshell::{Shell, cmd};

/// The top of the unpacked and patched source of `package`. It is fetched once: build in a copy.
pub(crate) fn source(sh: &Shell, package: &str) -> anyhow::Result<PathBuf> {
    let home = crate::root().join("target/debian");
    let tree = home.join(package);
    if tree.exists() {
        return Ok(tree);
    }
    let options = private_apt(sh, &home.join("apt"))?;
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

/// Fetches the lists of source packages into `dir`, and returns the options that point apt there.
fn private_apt(sh: &Shell, dir: &Path) -> anyhow::Result<Vec<String>> {
    let lines = archives::source_lines(sh)?;
    ensure!(
        !lines.is_empty(),
        "apt knows no Debian archive here, and interop then needs --source DIR"
    );
    sh.write_file(dir.join("sources.list"), lines.concat())?;
    for folder in ["parts", "lists/partial", "cache/archives/partial"] {
        sh.create_dir(dir.join(folder))?;
    }
    // The system's hooks for after an update would rewrite its own caches.
    let hooks = "#clear APT::Update::Pre-Invoke;\n#clear APT::Update::Post-Invoke;\n\
                 #clear APT::Update::Post-Invoke-Success;\n";
    sh.write_file(dir.join("apt.conf"), hooks)?;
    let dir = dir.display();
    let options = vec![
        format!("--config-file={dir}/apt.conf"),
        format!("--option=Dir::Etc::SourceList={dir}/sources.list"),
        format!("--option=Dir::Etc::SourceParts={dir}/parts"),
        format!("--option=Dir::State::Lists={dir}/lists"),
        format!("--option=Dir::Cache={dir}/cache"),
    ];
    let private = &options;
    cmd!(sh, "apt-get -qq {private...} update").quiet().run()?;
    Ok(options)
}
