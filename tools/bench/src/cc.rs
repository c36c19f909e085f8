//! The C contenders, which are compiled when they are first needed.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Mutex;

use anyhow::{Context as _, Result, ensure};

use crate::case::{Context, skip};

/// The loop that a program is linked with. It is compiled with that loop's `USE_` macro defined.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Library {
    /// `USE_AE`: Redis's `ae.c`, on `malloc`.
    Ae,
    /// `USE_AE`: libae, in place of that file.
    Libae,
    /// `USE_LIBEV`
    Libev,
    /// `USE_LIBEVENT`
    Libevent,
    /// `USE_LIBUV`
    Libuv,
}

impl Library {
    /// Every peer.
    pub(crate) const ALL: [Self; 4] = [Self::Ae, Self::Libev, Self::Libevent, Self::Libuv];

    /// Its name as a contender.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Ae => "c-ae",
            Self::Libae => "libae",
            Self::Libev => "libev",
            Self::Libevent => "libevent",
            Self::Libuv => "libuv",
        }
    }

    /// The compiler's arguments that follow the program's own source.
    fn arguments(self, cx: &Context) -> Result<Vec<String>> {
        let (define, header, link, package) = match self {
            Self::Ae => {
                let top = cx.redis_source.as_ref().ok_or_else(|| skip("no source of Redis"))?;
                let src = top.join("src").display().to_string();
                return Ok(vec![
                    "-DUSE_AE".into(),
                    // Redis is built with it, and it lets ae.c inline its allocator and clock.
                    "-flto".into(),
                    format!("-iquote{src}"),
                    format!("{src}/ae.c"),
                    format!("{src}/monotonic.c"),
                    sources().join("ae_support.c").display().to_string(),
                ]);
            }
            Self::Libae => {
                let archive = cx.program("libae.a")?.get_program().display().to_string();
                let include = format!("-iquote{}/../../ae-ffi/include", env!("CARGO_MANIFEST_DIR"));
                return Ok(vec!["-DUSE_AE".into(), include, archive, "-ldl".into()]);
            }
            Self::Libev => ("-DUSE_LIBEV", "ev.h", "-lev", "libev-dev"),
            Self::Libevent => (
                "-DUSE_LIBEVENT",
                "event2/event.h",
                "-levent_pthreads -levent_core",
                "libevent-dev",
            ),
            Self::Libuv => ("-DUSE_LIBUV", "uv.h", "-luv", "libuv1-dev"),
        };
        let probe = compiler().args(["-E", "-include", header, "-xc", "/dev/null"]).output()?;
        if !probe.status.success() {
            return Err(skip(format!("{package} is not installed")));
        }
        Ok([define].into_iter().chain(link.split(' ')).map(Into::into).collect())
    }
}

/// The file `c/FAMILY.c`, and the loop to link it with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Program {
    pub(crate) family: &'static str,
    pub(crate) library: Library,
}

impl Program {
    /// The command that runs it. It is compiled once in a run.
    pub(crate) fn command(self, cx: &Context) -> Result<Command> {
        static BUILT: Mutex<Vec<Program>> = Mutex::new(Vec::new());
        let binary = cx.out.join(format!("bin/{}-{}", self.family, self.library.name()));
        let mut built = BUILT.lock().expect("no build panics");
        if !built.contains(&self) {
            self.compile(cx, &binary)?;
            built.push(self);
        }
        Ok(Command::new(binary))
    }

    fn compile(self, cx: &Context, binary: &Path) -> Result<()> {
        compiler().arg("--version").output().map_err(|_| skip("no C compiler"))?;
        std::fs::create_dir_all(cx.out.join("bin"))?;
        let source = sources().join(self.family).with_extension("c");
        // Another run may be executing the old one.
        let fresh = binary.with_extension(std::process::id().to_string());
        let done = compiler()
            .args(["-O2", "-Wall", "-D_GNU_SOURCE", "-pthread", "-o"])
            .args([&fresh, &source])
            .args(self.library.arguments(cx)?)
            .arg("-lm")
            .output()?;
        let messages = String::from_utf8_lossy(&done.stderr);
        ensure!(done.status.success(), "cannot compile {}:\n{messages}", source.display());
        std::fs::rename(fresh, binary).context("cannot put the program in place")
    }
}

pub(crate) fn compiler() -> Command {
    Command::new(std::env::var_os("CC").unwrap_or("cc".into()))
}

fn sources() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("c")
}
