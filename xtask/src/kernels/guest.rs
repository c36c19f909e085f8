//! One virtual machine, whose whole file system is BusyBox and the test programs.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use xshell::{Shell, cmd};

use crate::debian;

/// Emulation is about this many times slower.
const TIME_SCALE: u32 = 10;
const LIMIT_SECONDS: &str = "3600";
const PASSED: &str = "== every program passed";

pub(super) struct Guest {
    pub(super) kernel: PathBuf,
    pub(super) initrd: PathBuf,
    pub(super) log: PathBuf,
}

pub(super) struct Outcome {
    pub(super) passed: bool,
    /// Each program's result, and what failed or was skipped.
    pub(super) summary: Vec<String>,
}

/// Makes the initial file system in `dir`, and returns its path.
pub(super) fn pack(sh: &Shell, dir: &Path, programs: &[PathBuf], filter: &str) -> Result<PathBuf> {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_:".contains(c);
    ensure!(filter.chars().all(is_plain), "a test's name has only letters, digits, _ and :");
    let busybox = debian::unpacked(sh, "busybox", &["busybox-static"])?;
    let busybox = ["bin", "usr/bin"].map(|bin| busybox.join(bin).join("busybox"));
    let busybox = busybox.iter().find(|path| path.exists()).unwrap_or(&busybox[0]);

    let root = dir.join("root");
    sh.remove_path(&root)?;
    for folder in ["bin", "dev", "proc", "tests", "tmp"] {
        sh.create_dir(root.join(folder))?;
    }
    sh.copy_file(busybox, root.join("bin"))?;
    for program in programs {
        sh.copy_file(program, root.join("tests"))?;
        let libraries = cmd!(sh, "ldd {program}").read()?;
        for library in libraries.split_whitespace().filter_map(|word| word.strip_prefix('/')) {
            sh.create_dir(root.join(library).with_file_name(""))?;
            sh.copy_file(Path::new("/").join(library), root.join(library))?;
        }
    }
    sh.write_file(root.join("etc/hosts"), "127.0.0.1 localhost\n::1 localhost\n")?;
    sh.write_file(root.join("init"), init(filter))?;
    let (initrd, _inside) = (dir.join("initrd"), sh.push_dir(&root));
    cmd!(sh, "chmod +x init").quiet().run()?;
    let names = cmd!(sh, "find .").read()?;
    sh.write_file(&initrd, cmd!(sh, "{busybox} cpio -o -H newc").stdin(names).output()?.stdout)?;
    Ok(initrd)
}

fn init(filter: &str) -> String {
    format!(
        r#"#!/bin/busybox sh
/bin/busybox --install -s /bin
export PATH=/bin AE_TIME_SCALE={TIME_SCALE}
mount -t proc proc /proc
mount -t devtmpfs dev /dev
mkdir /dev/pts
mount -t devpts devpts /dev/pts
ip link set lo up
ulimit -n 20000
verdict='{PASSED}'
for program in /tests/*; do
    echo "== $program on $(uname -r)"
    $program --color=never --test-threads=3 {filter} </dev/null || verdict='== a program failed'
done
echo "$verdict"
poweroff -f
"#
    )
}

impl Guest {
    pub(super) fn run(&self) -> Result<Outcome> {
        let mut qemu = Command::new("timeout");
        qemu.args([
            "--foreground",
            LIMIT_SECONDS,
            "qemu-system-x86_64",
            "-accel",
            "tcg",
            "-cpu",
            "max",
        ]);
        qemu.args([
            "-smp", "2", "-m", "3G", "-nic", "none", "-display", "none", "-serial", "stdio",
        ]);
        qemu.args(["-no-reboot", "-append", "console=ttyS0 quiet panic=-1 mitigations=off"]);
        qemu.arg("-kernel").arg(&self.kernel).arg("-initrd").arg(&self.initrd);
        let status = qemu.stdin(Stdio::null()).stdout(File::create(&self.log)?).status()?;
        let mut outcome = judge(&String::from_utf8_lossy(&fs::read(&self.log)?));
        if !status.success() {
            outcome.passed = false;
            outcome.summary.push(format!("QEMU failed or ran out of time ({status})"));
        }
        Ok(outcome)
    }
}

/// A guest that stops half-way, or whose filter matches nothing, has not passed.
fn judge(log: &str) -> Outcome {
    let tells = |line: &&str| {
        line.starts_with("== ")
            || ["test result:", "FAILED", "SKIPPED "].iter().any(|word| line.contains(word))
    };
    let summary: Vec<_> = log.lines().filter(tells).map(String::from).collect();
    let ran_some =
        summary.iter().any(|line| line.contains(" passed;") && !line.contains(" 0 passed;"));
    Outcome { passed: ran_some && summary.last().is_some_and(|line| line == PASSED), summary }
}

#[test]
fn a_guest_passes_only_if_it_ran_tests_to_the_end() {
    let result = |count: u32| format!("test result: ok. {count} passed; 0 failed\r\n");
    assert!(judge(&format!("{}{PASSED}\r\nreboot: Power down\r\n", result(10))).passed);
    assert!(!judge(&format!("{}{PASSED}\r\n", result(0))).passed);
    assert!(!judge(&format!("{}Kernel panic\r\n", result(10))).passed);
}
