//! The append-only log: a file of RESP commands.

use std::fs::File;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::errno::Errno;
use nix::fcntl::{Flock, FlockArg};
use nix::sys::signal::{SigSet, Signal};

use crate::report;
use crate::resp::{Parser, Word};

/// How much of the file is read at a time, and how much room the journal keeps between turns.
const CHUNK: usize = 256 << 10;

pub(crate) struct Log {
    file: Flock<File>,
    path: PathBuf,
    /// How many bytes of the file are known to be on disk.
    synced: u64,
}

impl Log {
    /// Opens or creates the log, and passes each of its records to `apply`.
    pub(crate) fn open(
        path: &Path,
        apply: impl FnMut(&[Word<'_>]) -> Result<(), String>,
    ) -> Result<Log> {
        let file = File::options().read(true).append(true).create(true).open(path)?;
        ensure!(file.metadata()?.is_file(), "it is not a regular file");
        let file = match Flock::lock(file, FlockArg::LockExclusiveNonblock) {
            Ok(locked) => locked,
            Err((_, Errno::EWOULDBLOCK)) => bail!("another kv is using it"),
            Err((_, error)) => return Err(error).context("cannot lock it"),
        };
        // A new file can vanish in a power cut until its directory is on disk too.
        let directory = File::open(path.canonicalize()?.with_file_name("."));
        directory
            .and_then(|directory| directory.sync_all())
            .context("cannot sync its directory")?;

        // Block `SIGXFSZ`, so that a write past the limit on file size fails with a message and
        // does not kill the server silently.
        SigSet::from(Signal::SIGXFSZ).thread_block().context("cannot block SIGXFSZ")?;

        let whole = replay(&*file, apply)?;
        let torn = file.metadata()?.len() - whole;
        if torn > 0 {
            file.set_len(whole)?;
            let path = path.display();
            report(format_args!(
                "{path}: dropped a torn last record ({torn} bytes at offset {whole})"
            ));
        }
        // Sync now: a server that was killed may have left records unsynced, and clients are about
        // to see them.
        file.sync_all()?;
        Ok(Log { file, path: path.into(), synced: whole })
    }

    /// Moves the contents of `journal` to the file, and returns once they are on disk.
    pub(crate) fn commit(&mut self, journal: &mut Vec<u8>) -> Result<()> {
        if !journal.is_empty() {
            let synced = self.file.write_all(journal).and_then(|()| self.file.sync_data());
            if synced.is_err() {
                // Truncate, because after a failed sync the page cache may show records that will
                // never reach the disk.
                _ = self.file.set_len(self.synced);
            }
            synced.with_context(|| format!("cannot write the log {}", self.path.display()))?;
            self.synced += journal.len() as u64;
            journal.clear();
            journal.shrink_to(CHUNK);
        }
        Ok(())
    }
}

/// Passes each record to `apply`, and returns the offset at which the last whole record ends.
pub(crate) fn replay(
    mut file: impl Read,
    mut apply: impl FnMut(&[Word<'_>]) -> Result<(), String>,
) -> Result<u64> {
    let (mut parser, mut buffer) = (Parser::default(), Vec::new());
    let mut whole = 0;
    let corrupt = |at: u64, why: &str| {
        anyhow!("corrupt record at offset {at}: {why}; the file is left as it is")
    };
    while file.by_ref().take(CHUNK as u64).read_to_end(&mut buffer)? > 0 {
        let mut rest = &buffer[..];
        while !rest.is_empty() {
            if rest[0] != b'*' {
                return Err(corrupt(whole, "expected '*'"));
            }
            let before = rest.len();
            let record = parser.parse(&mut rest).map_err(|why| corrupt(whole, why))?;
            let Some(record) = record else { break };
            apply(&record).map_err(|why| corrupt(whole, &why))?;
            whole += (before - rest.len()) as u64;
        }
        buffer.drain(..buffer.len() - rest.len());
    }
    // A record with a damaged length runs past the end of the file, just as a torn record does.
    // Truncating it would lose the records that follow it.
    if ends_with_record(&buffer[parser.checked()..]) {
        return Err(corrupt(whole, "its length runs over the records that follow"));
    }
    Ok(whole)
}

fn ends_with_record(bytes: &[u8]) -> bool {
    // Only the last few candidates are tried, because each may cost a pass over the rest.
    let starts = bytes.windows(3).enumerate().rev().filter(|(_, window)| window == b"\r\n*");
    starts.take(8).any(|(at, _)| {
        let mut rest = &bytes[at + 2..];
        matches!(Parser::default().parse(&mut rest), Ok(Some(_))) && rest.is_empty()
    })
}
