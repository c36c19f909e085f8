//! `cargo xtask package`: gets the library in each way that a user can, outside the checkout.

use std::env::consts::DLL_EXTENSION;
use std::path::Path;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, bail, ensure};
use xshell::{Cmd, Shell, cmd};

use crate::{PUBLISHED, root};

const VERSION: &str = env!("CARGO_PKG_VERSION");

/// How long a built program may run.
const LIMIT: Duration = Duration::from_secs(60);

const C_PROGRAM: &str = r#"#include <ae.h>
#include <stdio.h>

static int tick(aeEventLoop *loop, long long id, void *ticks) {
    (void)id;
    if (++*(int *)ticks < 3) return 1;
    aeStop(loop);
    return AE_NOMORE;
}

int main(void) {
    int ticks = 0;
    aeEventLoop *loop = aeCreateEventLoop(64);
    if (!loop || aeCreateTimeEvent(loop, 1, tick, &ticks, NULL) == AE_ERR) return 1;
    aeMain(loop);
    printf("%d ticks on %s\n", ticks, aeGetApiName());
    aeDeleteEventLoop(loop);
    return ticks != 3;
}
"#;

pub(crate) fn run(sh: &Shell) -> anyhow::Result<()> {
    let outside = sh.create_temp_dir()?;
    let outside = outside.path();
    let target = root().join("target/packages");
    {
        let _shared = sh.push_env("CARGO_TARGET_DIR", &target);
        let patch = packages(sh, &target, &outside.join("packages"))?;
        if cfg!(target_os = "linux") {
            readme_example(sh, outside, "from-packages", &format!("\"{VERSION}\"\n{patch}"))?;
            let url = git_url(sh, &target.join("ae.git"))?;
            readme_example(sh, outside, "from-git", &format!("{{ git = {url:?} }}\n"))?;
        } else {
            crate::report_skip("the README's example: it uses epoll, which only Linux has");
        }
    }
    c_program(sh, outside)
}

/// Packages every crate, unpacks them in `dir` and checks all that they hold. Returns the lines of
/// a manifest that put them in the registry's place.
fn packages(sh: &Shell, target: &Path, dir: &Path) -> anyhow::Result<String> {
    // Cargo's own verification leaves out tests and examples, and it caches a sibling crate by its
    // version, so a second run would build against the first run's code.
    let names = PUBLISHED.map(|name| format!("--package={name}"));
    cmd!(sh, "cargo package --quiet --allow-dirty --no-verify {names...}")
        .run()
        .context("cannot package (crates that depend on each other need Cargo 1.90)")?;

    let _dir = sh.push_dir(sh.create_dir(dir)?);
    let mut patch = String::from("[patch.crates-io]\n");
    for name in PUBLISHED {
        let archive = target.join(format!("package/{name}-{VERSION}.crate"));
        // Without -m every file has one fixed old date, and Cargo would take it for unchanged.
        cmd!(sh, "tar -xzmf {archive}").quiet().run()?;
        let unpacked = dir.join(format!("{name}-{VERSION}"));
        for file in ["README.md", "LICENSE-MIT", "LICENSE-APACHE"] {
            ensure!(unpacked.join(file).is_file(), "the package of {name} lacks {file}");
        }
        patch += &format!("{name} = {{ path = {unpacked:?} }}\n");
    }
    let workspace = format!("[workspace]\nresolver = \"3\"\nmembers = [\"ae-*\"]\n{patch}");
    sh.write_file("Cargo.toml", workspace)?;
    sh.copy_file(root().join("Cargo.lock"), "Cargo.lock")?;
    cmd!(sh, "cargo check --quiet --workspace --all-targets").run()?;
    Ok(patch)
}

/// Commits the working tree to a repository of its own, so that uncommitted changes are checked too.
fn git_url(sh: &Shell, repository: &Path) -> anyhow::Result<String> {
    sh.remove_path(repository)?;
    let git = || {
        // A git hook that runs this command sets GIT_INDEX_FILE to the checkout's index.
        cmd!(sh, "git --git-dir={repository}").env_remove("GIT_INDEX_FILE").quiet()
    };
    git().args(["init", "--quiet", "--bare"]).run()?;
    git().args(["--work-tree=.", "add", "--all"]).run()?;
    let tree = git().arg("write-tree").read()?;
    // The same files then give the same commit, which Cargo has already built.
    let mut commit = git().args(["commit-tree", "--no-gpg-sign", "-m", "Snapshot", &tree]);
    for role in ["AUTHOR", "COMMITTER"] {
        for (key, value) in [("NAME", "xtask"), ("EMAIL", ""), ("DATE", "2000-01-01T00:00:00Z")] {
            commit = commit.env(format!("GIT_{role}_{key}"), value);
        }
    }
    git().args(["update-ref", "HEAD", &commit.read()?]).run()?;
    Ok(format!("file://{}", repository.display()))
}

/// Builds and runs the README's first example as the project `name`, with `ae-epoll = source`.
fn readme_example(sh: &Shell, outside: &Path, name: &str, source: &str) -> anyhow::Result<()> {
    let readme = sh.read_file("README.md")?;
    let example = first_example(&readme).context("README.md has no ```rust block")?;
    let _dir = sh.push_dir(sh.create_dir(outside.join(name))?);
    sh.write_file("src/main.rs", example)?;
    let manifest = format!(
        "[workspace]\n[package]\nname = \"{name}\"\nedition = \"2024\"\n\
         [dependencies]\nae-epoll = {source}"
    );
    sh.write_file("Cargo.toml", manifest)?;
    sh.copy_file(root().join("Cargo.lock"), "Cargo.lock")?;
    cmd!(sh, "cargo build --quiet").run()?;
    let program = Path::new(&sh.var("CARGO_TARGET_DIR")?).join("debug").join(name);
    execute(cmd!(sh, "{program}"), &format!("the README's example, {name}"))
}

fn first_example(markdown: &str) -> Option<&str> {
    let (_, block) = markdown.split_once("\n```rust")?;
    let (_, code) = block.split_once('\n')?;
    Some(code.split_once("\n```")?.0)
}

/// Installs libae, and links a program with nothing but the flags that pkg-config gives.
fn c_program(sh: &Shell, outside: &Path) -> anyhow::Result<()> {
    let prefix = outside.join("prefix");
    cmd!(sh, "cargo xtask install --prefix {prefix}").env_remove("DESTDIR").run()?;
    let lib = prefix.join("lib");
    let _dir = sh.push_dir(outside);
    let _path = sh.push_env("PKG_CONFIG_PATH", lib.join("pkgconfig"));
    sh.write_file("main.c", C_PROGRAM)?;
    for (kind, option) in [("shared", None), ("static", Some("--static"))] {
        if option.is_some() {
            // The linker prefers the shared library while there is one.
            sh.remove_path(lib.join(format!("libae.{DLL_EXTENSION}")))?;
        }
        let flags = cmd!(sh, "pkg-config --cflags --libs {option...} ae").read()?;
        let flags = flags.split_whitespace();
        let program = outside.join(kind);
        cmd!(sh, "cc -Wall -Werror main.c {flags...} -Wl,-rpath,{lib} -o {program}").run()?;
        // Cargo points these at the checkout's target folder, which may hold another libae.
        let program =
            cmd!(sh, "{program}").env_remove("LD_LIBRARY_PATH").env_remove("DYLD_LIBRARY_PATH");
        execute(program, &format!("a C program, {kind}"))?;
    }

    // Only the optimised library shows that its own aeXxx symbols stay out of such a link.
    let (header, program) = (root().join("ae-ffi/tests/c/headers/redis8"), outside.join("ae-c"));
    let libs = cmd!(sh, "pkg-config --libs --static ae").read()?;
    let libs = libs.split_whitespace();
    cmd!(sh, "cc -Wall -Werror -I{header} main.c {prefix}/share/ae/ae.c {libs...} -o {program}")
        .run()?;
    execute(cmd!(sh, "{program}"), "a C program with ae.c and its own header")?;
    Ok(())
}

/// Runs a program, which must succeed within the limit.
fn execute(program: Cmd<'_>, what: &str) -> anyhow::Result<()> {
    let mut child = Command::from(program).spawn().with_context(|| format!("cannot run {what}"))?;
    let start = Instant::now();
    while start.elapsed() < LIMIT {
        if let Some(status) = child.try_wait()? {
            ensure!(status.success(), "{what}: {status}");
            println!("ok: {what}");
            return Ok(());
        }
        thread::sleep(Duration::from_millis(10));
    }
    child.kill()?;
    child.wait()?;
    bail!("{what}: still running after {LIMIT:?}")
}

#[test]
fn the_first_rust_block_is_the_example() {
    let markdown = "# ae\n```sh\nls\n```\n```rust\none\ntwo\n```\n```rust\nthree\n```\n";
    assert_eq!(first_example(markdown), Some("one\ntwo"));
    assert_eq!(first_example("# ae\n```sh\nls\n```\n"), None);
}
