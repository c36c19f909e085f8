//! Counts the lines of files on the pool of threads, so that a slow disk does not stop the loop.
//!
//! ```sh
//! cargo run --example blocking -- README.md Cargo.toml
//! ```

use std::fs::File;
use std::io::{self, BufRead, BufReader};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use ae_auto::EventLoop;
use ae_task::Tasks;

#[derive(Default)]
struct Totals {
    lines: usize,
    failed: bool,
}

fn count_lines(path: &Path) -> io::Result<usize> {
    BufReader::new(File::open(path)?)
        .split(b'\n')
        .try_fold(0, |count, line| line.map(|_| count + 1))
}

fn main() -> io::Result<ExitCode> {
    let mut el = EventLoop::<Totals>::new()?;
    for path in std::env::args_os().skip(1).map(PathBuf::from) {
        let name = path.display().to_string();
        el.spawn_blocking(
            move || count_lines(&path),
            // This runs on the loop's thread, so the totals need no lock.
            move |_, totals, result| match result.unwrap_or_else(|error| Err(error.into())) {
                Ok(lines) => {
                    println!("{lines} {name}");
                    totals.lines += lines;
                }
                Err(error) => {
                    eprintln!("{name}: {error}");
                    totals.failed = true;
                }
            },
        )?;
    }

    let mut totals = Totals::default();
    el.run_until_idle(&mut totals)?;
    println!("{} in all", totals.lines);
    Ok(if totals.failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}
