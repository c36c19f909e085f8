//! Redis and wrk, compiled once and linked twice: with their own `ae.o`, and with libae.

use std::fs::File;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use xshell::{Shell, cmd};

use crate::SYSTEM_LIBS;

/// Holds a fingerprint of what a tree was built from. It is written last.
const STAMP: &str = ".built-from";

/// The two builds of a program. Each is the top of a whole source tree.
pub(crate) struct Trees {
    pub(crate) stock: PathBuf,
    pub(crate) relinked: PathBuf,
}

/// How a program is built. Paths are relative to the folder of its Makefile.
struct Recipe {
    name: &'static str,
    make_dir: &'static str,
    variables: &'static [&'static str],
    /// Another folder to run make in, from the top of the tree.
    also: Option<&'static str>,
    ae_object: &'static str,
    binaries: &'static [&'static str],
    /// Copies of the first binary under other names.
    aliases: &'static [&'static str],
}

const REDIS: Recipe = Recipe {
    name: "redis",
    make_dir: "src",
    // With Python, make may write commands.c anew. Debug information only slows the build.
    variables: &["USE_SYSTEM_JEMALLOC=yes", "USE_SYSTEMD=no", "BUILD_TLS=no", "PYTHON=", "DEBUG="],
    also: Some("tests/modules"),
    ae_object: "ae.o",
    binaries: &["redis-server", "redis-cli", "redis-benchmark"],
    aliases: &["redis-sentinel", "redis-check-rdb", "redis-check-aof"],
};

const WRK: Recipe = Recipe {
    name: "wrk",
    make_dir: ".",
    variables: &["WITH_LUAJIT=/usr", "WITH_OPENSSL=/usr", "VER=interop"],
    also: None,
    ae_object: "obj/ae.o",
    binaries: &["wrk"],
    aliases: &[],
};

/// Where everything is built and run.
pub(super) fn work_dir() -> PathBuf {
    crate::root().join("target/interop")
}

/// Keeps other runs out of the work directory, where they would relink the binaries in use.
pub(crate) fn lock(sh: &Shell) -> anyhow::Result<File> {
    let file = File::create(sh.create_dir(work_dir())?.join("lock"))?;
    // SAFETY: the descriptor is open, and the call touches no memory.
    let locked = unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) } == 0;
    let error = std::io::Error::last_os_error();
    ensure!(locked, "another run seems to be using {}: {error}", work_dir().display());
    Ok(file)
}

/// Builds `libae.a` and returns a copy of it, which a later `cargo build` does not disturb.
pub(crate) fn libae(sh: &Shell) -> anyhow::Result<PathBuf> {
    let target = crate::root().join("target");
    cmd!(sh, "cargo build --release --package ae-ffi --target-dir {target}").run()?;
    let copy = sh.create_dir(work_dir())?.join("libae.a");
    sh.copy_file(target.join("release/libae.a"), &copy)?;
    Ok(copy)
}

/// Builds Redis from the tree at `source`. The binaries are in `src/`.
pub(crate) fn redis(sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
    REDIS.build(sh, source, libae)
}

/// Builds wrk from the tree at `source`. The binary is `wrk`, at the top.
pub(crate) fn wrk(sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
    WRK.build(sh, source, libae)
}

impl Recipe {
    fn build(&self, sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
        let home = sh.create_dir(work_dir().join(self.name))?;
        let trees = Trees { stock: home.join("stock"), relinked: home.join("libae") };
        let listing = cmd!(sh, "find -H {source} -type f -printf '%p %s %T@\n'").read()?;
        let compiled = fingerprint((listing, self.variables));
        let linked = fingerprint((&compiled, sh.read_binary_file(libae)?));
        refresh(sh, source, &trees.stock, &compiled, || self.compile(sh, &trees.stock))?;
        refresh(sh, &trees.stock, &trees.relinked, &linked, || self.relink(sh, &trees, libae))?;
        Ok(trees)
    }

    fn compile(&self, sh: &Shell, tree: &Path) -> anyhow::Result<()> {
        eprintln!("compiling {}", self.name);
        let _dir = sh.push_dir(tree);
        let jobs = format!("-j{}", std::thread::available_parallelism()?);
        let Self { make_dir, variables, .. } = *self;
        output(cmd!(sh, "make {jobs} -C {make_dir} {variables...}"))?;
        if let Some(dir) = self.also {
            output(cmd!(sh, "make {jobs} -C {dir}"))?;
        }
        Ok(())
    }

    /// Repeats the Makefile's own link commands, without `ae.o` and with libae.
    fn relink(&self, sh: &Shell, trees: &Trees, libae: &Path) -> anyhow::Result<()> {
        eprintln!("relinking {} with libae", self.name);
        let Self { make_dir, variables, ae_object, binaries, aliases, .. } = *self;
        let _dir = sh.push_dir(trees.relinked.join(make_dir));
        let plan = output(cmd!(sh, "make -n -W {ae_object} V=1 {variables...} {binaries...}"))?;
        sh.remove_path(ae_object)?;
        for binary in binaries {
            let line = plan.lines().find(|line| line.contains(&format!(" -o {binary} ")));
            let line = line.with_context(|| format!("make shows no command to link {binary}"))?;
            let words: Vec<_> = line.split_whitespace().filter(|word| *word != ae_object).collect();
            let link = format!("{} \"$@\" 2>&1", words.join(" "));
            let trace = "-Wl,--trace-symbol=aeCreateEventLoop";
            let traced = output(cmd!(sh, "sh -c {link} sh {trace} {libae} {SYSTEM_LIBS...}"))?;
            ensure!(
                traced.lines().any(|line| line.contains("libae.a(") && line.contains("definition")),
                "{binary} did not get its loop from libae:\n{traced}"
            );
            let stock = trees.stock.join(make_dir).join(binary);
            ensure!(holds_ae_c(sh, &stock)?, "the stock {binary} shows no sign of ae.c");
            ensure!(!holds_ae_c(sh, binary.as_ref())?, "the relinked {binary} still holds ae.c");
        }
        aliases.iter().try_for_each(|alias| Ok(sh.copy_file(binaries[0], alias)?))
    }
}

/// Makes `tree` anew as a copy of `from` and builds it, unless it already bears `stamp`.
fn refresh(
    sh: &Shell,
    from: &Path,
    tree: &Path,
    stamp: &str,
    build: impl FnOnce() -> anyhow::Result<()>,
) -> anyhow::Result<()> {
    if sh.read_file(tree.join(STAMP)).is_ok_and(|found| found == stamp) {
        return Ok(());
    }
    sh.remove_path(tree)?;
    cmd!(sh, "cp -a {from}/. {tree}").quiet().run()?;
    sh.remove_path(tree.join(STAMP))?;
    build()?;
    Ok(sh.write_file(tree.join(STAMP), stamp)?)
}

/// The symbol table names each source file that went into a binary.
fn holds_ae_c(sh: &Shell, binary: &Path) -> anyhow::Result<bool> {
    let symbols = cmd!(sh, "readelf --syms --wide {binary}").read()?;
    Ok(symbols.lines().any(|line| line.contains(" FILE ") && line.ends_with(" ae.c")))
}

pub(super) fn fingerprint(of: impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    of.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

/// The standard output of a command. All that it printed is shown only if it fails.
pub(super) fn output(command: xshell::Cmd<'_>) -> anyhow::Result<String> {
    let command = command.ignore_status();
    let done = command.output()?;
    let [stdout, stderr] = [&done.stdout, &done.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(done.status.success(), "`{command}` failed ({}):\n{stdout}{stderr}", done.status);
    Ok(stdout.into_owned())
}
