//! Other people's programs, compiled once and linked twice: with their own loop, and with libae.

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

/// A header that a program needs, and the Debian package that has it.
type Header = (&'static str, &'static str);
const JEMALLOC: Header = ("jemalloc/jemalloc.h", "libjemalloc-dev");
const OPENSSL: Header = ("openssl/ssl.h", "libssl-dev");

/// How a program is built. Paths are relative to the folder of its Makefile.
struct Recipe {
    name: &'static str,
    make_dir: &'static str,
    variables: &'static [&'static str],
    headers: &'static [Header],
    /// What the program's tests need, as commands to run at the top of the tree.
    also: &'static [&'static str],
    binaries: &'static [&'static str],
    way: Way,
}

/// How a program comes to use libae.
enum Way {
    /// libae is linked in place of `object`. The `aliases` are copies of the first binary.
    Relink { object: &'static str, aliases: &'static [&'static str] },
    /// libae's `ae.c` takes the place of the program's own.
    ReplaceAeC,
}

const REDIS: Recipe = Recipe {
    name: "redis",
    make_dir: "src",
    // With Python, make may write commands.c anew. Debug information only slows the build.
    variables: &["USE_SYSTEM_JEMALLOC=yes", "USE_SYSTEMD=no", "BUILD_TLS=no", "PYTHON=", "DEBUG="],
    headers: &[JEMALLOC],
    also: &["make -C tests/modules"],
    binaries: &["redis-server", "redis-cli", "redis-benchmark"],
    way: Way::Relink {
        object: "ae.o",
        aliases: &["redis-sentinel", "redis-check-rdb", "redis-check-aof"],
    },
};

const REDIS_8: Recipe = Recipe {
    name: "redis8",
    // Their default, link-time optimisation, would compile everything again for the second link.
    variables: &[
        "USE_SYSTEM_JEMALLOC=yes",
        "USE_SYSTEMD=no",
        "BUILD_TLS=yes",
        "PYTHON=",
        "DEBUG=",
        "OPTIMIZATION=-O2",
    ],
    headers: &[JEMALLOC, OPENSSL],
    also: &["make -C tests/modules", "utils/gen-test-certs.sh"],
    way: Way::ReplaceAeC,
    ..REDIS
};

const VALKEY: Recipe = Recipe {
    name: "valkey",
    binaries: &["valkey-server", "valkey-cli", "valkey-benchmark"],
    ..REDIS_8
};

const WRK: Recipe = Recipe {
    name: "wrk",
    make_dir: ".",
    variables: &["WITH_LUAJIT=/usr", "WITH_OPENSSL=/usr", "VER=interop"],
    headers: &[OPENSSL, ("luajit-2.1/luajit.h", "libluajit-5.1-dev and luajit")],
    also: &[],
    binaries: &["wrk"],
    way: Way::Relink { object: "obj/ae.o", aliases: &[] },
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

/// Builds Redis 8, with TLS, from the tree at `source`. The binaries are in `src/`.
pub(crate) fn redis_8(sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
    REDIS_8.build(sh, source, libae)
}

/// Builds Valkey, with TLS, from the tree at `source`. The binaries are in `src/`.
pub(crate) fn valkey(sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
    VALKEY.build(sh, source, libae)
}

/// Builds the library that keeps Valkey's threads from spinning, and returns its path.
pub(super) fn nap_library(sh: &Shell) -> anyhow::Result<PathBuf> {
    let (source, library) = (crate::root().join("xtask/interop/nap.c"), work_dir().join("nap.so"));
    cmd!(sh, "cc -O2 -Wall -Wextra -shared -fPIC -o {library} {source} -ldl").quiet().run()?;
    Ok(library)
}

/// Builds wrk from the tree at `source`. The binary is `wrk`, at the top.
pub(crate) fn wrk(sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
    WRK.build(sh, source, libae)
}

impl Recipe {
    fn build(&self, sh: &Shell, source: &Path, libae: &Path) -> anyhow::Result<Trees> {
        let lacks = |(header, _): &&Header| {
            output(cmd!(sh, "cc -E -include {header} -xc /dev/null")).is_err()
        };
        let missing: Vec<_> = self.headers.iter().filter(lacks).map(|header| header.1).collect();
        ensure!(missing.is_empty(), "to build {}, install {}", self.name, missing.join(" and "));
        let home = sh.create_dir(work_dir().join(self.name))?;
        let trees = Trees { stock: home.join("stock"), relinked: home.join("libae") };
        let listing = cmd!(sh, "find -H {source} -type f -printf '%p %s %T@\n'").read()?;
        let compiled = fingerprint((listing, self.variables));
        let linked = fingerprint((&compiled, sh.read_binary_file(libae)?, sh.read_file(ae_c())?));
        refresh(sh, source, &trees.stock, &compiled, || self.compile(sh, &trees.stock))?;
        refresh(sh, &trees.stock, &trees.relinked, &linked, || match self.way {
            Way::Relink { object, aliases } => self.relink(sh, &trees, libae, object, aliases),
            Way::ReplaceAeC => self.replace_ae_c(sh, &trees, libae),
        })?;
        Ok(trees)
    }

    fn compile(&self, sh: &Shell, tree: &Path) -> anyhow::Result<()> {
        eprintln!("compiling {}", self.name);
        let _dir = sh.push_dir(tree);
        let jobs = format!("-j{}", std::thread::available_parallelism()?);
        let Self { make_dir, variables, .. } = *self;
        output(cmd!(sh, "make {jobs} -C {make_dir} {variables...}"))?;
        for command in self.also {
            output(cmd!(sh, "sh -c {command}").env("MAKEFLAGS", &jobs))?;
        }
        Ok(())
    }

    /// Does what the manual tells a user to do: copies `ae.c`, adds libae to the Makefile, and makes.
    fn replace_ae_c(&self, sh: &Shell, trees: &Trees, libae: &Path) -> anyhow::Result<()> {
        eprintln!("building {} with libae's ae.c", self.name);
        let Self { make_dir, variables, binaries, .. } = *self;
        let _dir = sh.push_dir(trees.relinked.join(make_dir));
        sh.write_file("ae.c", sh.read_file(ae_c())?)?;
        let libs = format!("\nFINAL_LIBS += {} {}\n", libae.display(), SYSTEM_LIBS.join(" "));
        sh.write_file("Makefile", sh.read_file("Makefile")? + &libs)?;
        output(cmd!(sh, "make {variables...}"))?;
        for binary in binaries {
            let symbols = cmd!(sh, "readelf --syms --wide {binary}").read()?;
            ensure!(symbols.contains(" libae_create"), "{binary} did not get its loop from libae");
        }
        Ok(())
    }

    /// Repeats the Makefile's own link commands, without `ae.o` and with libae.
    fn relink(
        &self,
        sh: &Shell,
        trees: &Trees,
        libae: &Path,
        ae_object: &str,
        aliases: &[&str],
    ) -> anyhow::Result<()> {
        eprintln!("relinking {} with libae", self.name);
        let Self { make_dir, variables, binaries, .. } = *self;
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

fn ae_c() -> PathBuf {
    crate::root().join("ae-ffi/ae.c")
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
