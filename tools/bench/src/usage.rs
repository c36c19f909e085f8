//! What a process has used of the processor and of memory.

use anyhow::{Context, Result, ensure};

/// In nanoseconds, with all its threads.
pub(crate) fn cpu_time(pid: u32) -> Result<f64> {
    let (mut clock, mut time) = (0, libc::timespec::default());
    // SAFETY: each call writes one value, of the type that it is given.
    let is_read = unsafe {
        libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    ensure!(is_read, "cannot read the processor time of process {pid}");
    Ok(time.tv_sec as f64 * 1e9 + time.tv_nsec as f64)
}

/// The bytes of its heap, stacks and other anonymous memory that are resident. What the kernel
/// holds for it is not among them.
pub(crate) fn resident(pid: u32) -> Result<f64> {
    // Unlike `status` and `statm`, this file is exact.
    bytes(pid, "smaps_rollup", "Anonymous:")
}

/// The most bytes that it has had resident, its code among them.
pub(crate) fn peak_resident(pid: u32) -> Result<f64> {
    bytes(pid, "status", "VmHWM:")
}

/// A `field` in one of the process's files under `/proc`.
fn bytes(pid: u32, file: &str, field: &str) -> Result<f64> {
    let text = std::fs::read_to_string(format!("/proc/{pid}/{file}"))?;
    let line = text.lines().find_map(|line| line.strip_prefix(field));
    let kib = line.with_context(|| format!("{file} has no {field}"))?.trim_end_matches("kB");
    Ok(kib.trim().parse::<f64>()? * 1024.0)
}

pub(crate) fn own_resident() -> Result<f64> {
    resident(std::process::id())
}
