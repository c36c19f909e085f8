//! Debian's packages, fetched under `target/` without touching the system's apt set-up.

mod archives;
mod binary;
mod kernel;
mod source;

use std::path::PathBuf;

use anyhow::ensure;
use xshell::{Shell, cmd};

pub(crate) use self::binary::{program, unpacked};
pub(crate) use self::kernel::kernel;
pub(crate) use self::source::{source, source_in};

fn home() -> PathBuf {
    crate::root().join("target/debian")
}

/// Fetches the lists of the packages of a `kind`, which is `deb` or `deb-src`, and returns the
/// options that point apt at them. The suite is by default the system's.
fn private_apt(sh: &Shell, kind: &str, suite: Option<&str>) -> anyhow::Result<Vec<String>> {
    let dir = home().join(format!("apt-{kind}-{}", suite.unwrap_or("system")));
    let lines = archives::lines(sh, kind, suite)?;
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
        "--option=Acquire::Languages=none".into(),
    ];
    let private = &options;
    cmd!(sh, "apt-get -qq {private...} update").quiet().run()?;
    Ok(options)
}
