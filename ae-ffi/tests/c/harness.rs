//! Builds libae and the C programs, and runs them with a time limit.

use std::path::{Path, PathBuf};
use std::process::{self, Command, Output, Stdio};
use std::sync::LazyLock;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

const LIMIT: Duration = Duration::from_secs(60);
/// The exit code of `cases` when the system refuses the backend.
const REFUSED: i32 = 77;
const CASE_FILES: &[&str] = &[
    "check.c",
    "files.c",
    "input.c",
    "io_threads.c",
    "process.c",
    "threads.c",
    "timers.c",
    "turns.c",
];
const OWN_INCLUDE: &str = "include";

/// The cases, linked with libae in place of `ae.o`.
pub(crate) static CASES: Program = LazyLock::new(|| linked("cases", CASE_FILES));
/// The same cases, built with `ae.c` and the header of Redis 7.
pub(crate) static CASES_WITH_AE_C: Program =
    LazyLock::new(|| with_ae_c("cases", "redis7", CASE_FILES));
pub(crate) static OWN_HEADER: Program = LazyLock::new(|| linked("own-header", &["own_header.c"]));
/// This one uses the shared library.
pub(crate) static NAME: Program = LazyLock::new(|| {
    compile("name", OWN_INCLUDE, &["name.c"], &library(env::consts::DLL_EXTENSION))
});

pub(crate) type Program = LazyLock<PathBuf>;

pub(crate) fn linked(name: &str, sources: &[&str]) -> PathBuf {
    compile(name, OWN_INCLUDE, sources, &library("a"))
}

/// Compiles `ae.c` and `sources` against the header of a `flavour`.
pub(crate) fn with_ae_c(name: &str, flavour: &str, sources: &[&str]) -> PathBuf {
    let (name, include) = (format!("{name}-{flavour}"), format!("tests/c/headers/{flavour}"));
    compile(&name, &include, &[sources, &["../../ae.c"]].concat(), &library("a"))
}

/// `cargo test` does not promise to build a C library, so this asks for it.
pub(crate) fn library(extension: &str) -> PathBuf {
    static MESSAGES: LazyLock<String> = LazyLock::new(|| {
        let mut cargo = Command::new(env!("CARGO"));
        cargo.args(["build", "--package=ae-ffi", "--message-format=json-render-diagnostics"]);
        cargo.args((!cfg!(debug_assertions)).then_some("--release"));
        stdout(cargo.output().expect("cannot run cargo"))
    });
    let name = format!("/libae.{extension}");
    MESSAGES.split('"').find(|text| text.ends_with(&name)).expect("cargo built no libae").into()
}

pub(crate) fn compile(name: &str, include: &str, sources: &[&str], library: &Path) -> PathBuf {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let program = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("libae-{name}"));
    // Another test process may be running the program, so it is replaced and not overwritten.
    let fresh = program.with_extension(process::id().to_string());
    let mut cc = Command::new("cc");
    cc.args(["-g", "-Wall", "-Wextra", "-Werror", "-I"]).arg(root.join(include));
    cc.args(sources.iter().map(|source| root.join("tests/c").join(source))).arg(library);
    cc.arg(format!("-Wl,-rpath,{}", library.parent().unwrap().display()));
    if cfg!(any(target_os = "illumos", target_os = "solaris")) {
        cc.args(["-lsocket", "-lnsl", "-lresolv"]);
    }
    cc.args(["-lpthread", "-ldl", "-lm", "-o"]).arg(&fresh);
    stdout(cc.output().expect("cannot run cc"));
    fs::rename(fresh, &program).unwrap();
    program
}

/// Declares a test for each of a program's cases on each backend, and one that the list is complete.
macro_rules! cases {
    ($program:ident: $($case:ident)*) => {
        #[cfg(target_os = "linux")]
        cases!(@on epoll $program $($case)*);
        #[cfg(target_os = "linux")]
        cases!(@on uring $program $($case)*);
        #[cfg(any(target_os = "illumos", target_os = "solaris"))]
        cases!(@on evport $program $($case)*);
        #[cfg(not(any(target_os = "linux", target_os = "illumos", target_os = "solaris")))]
        cases!(@on kqueue $program $($case)*);
        cases!(@on select $program $($case)*);

        #[test]
        fn every_c_case_is_listed() {
            use $crate::harness::{run, sorted, stdout};
            let found = stdout(run(&$program, None, None));
            assert_eq!(sorted(found.lines()), sorted([$(stringify!($case)),*]));
        }
    };
    (@on $backend:ident $program:ident $($case:ident)*) => {
        mod $backend {
            $(#[test]
            fn $case() {
                $crate::harness::case(&super::$program, stringify!($case), stringify!($backend));
            })*
        }
    };
}
pub(crate) use cases;

pub(crate) fn sorted<'a>(names: impl IntoIterator<Item = &'a str>) -> Vec<&'a str> {
    let mut names: Vec<_> = names.into_iter().collect();
    names.sort_unstable();
    names
}

/// Runs a program, behind the words of `AE_TEST_WRAPPER` if that is set.
pub(crate) fn run(program: &Path, argument: Option<&str>, backend: Option<&str>) -> Output {
    let wrapper = env::var("AE_TEST_WRAPPER").unwrap_or_default();
    let mut words = wrapper.split_whitespace().map(Path::new).chain([program]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).args(argument).env_remove("AE_BACKEND");
    command.envs(backend.map(|name| ("AE_BACKEND", name)));

    // A file, since a pipe could fill up, or be held open by a forked child that hangs.
    let log = program.with_extension(format!("{}-{:?}", process::id(), thread::current().id()));
    command.stdout(Stdio::piped()).stderr(fs::File::create(&log).unwrap());
    let mut child = command.spawn().expect("cannot start the program or AE_TEST_WRAPPER");
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < LIMIT {
        thread::sleep(Duration::from_millis(2));
    }
    let stderr = fs::read(&log).unwrap();
    fs::remove_file(log).unwrap();
    if child.try_wait().unwrap().is_none() {
        child.kill().unwrap();
        child.wait().unwrap();
        panic!("still running after {LIMIT:?}\n{}", String::from_utf8_lossy(&stderr));
    }
    Output { stderr, ..child.wait_with_output().unwrap() }
}

/// What a program printed. It must have succeeded.
pub(crate) fn stdout(output: Output) -> String {
    let errors = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{}\n{errors}", output.status);
    String::from_utf8(output.stdout).unwrap()
}

/// Runs one C case. Returns false, and says so, if the system refuses io_uring. No other backend has
/// that excuse.
pub(crate) fn case(program: &Path, case: &str, backend: &str) -> bool {
    let output = run(program, Some(case), Some(backend));
    if backend == "uring" && output.status.code() == Some(REFUSED) {
        let reason = String::from_utf8_lossy(&output.stderr);
        test_support::skip(&test_support::test_name(), reason.trim());
        return false;
    }
    stdout(output);
    true
}
