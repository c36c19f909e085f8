//! The echo family.

use crate::case::Case;

pub(crate) fn cases() -> Vec<Case> {
    Vec::new()
}

pub(crate) fn worker(args: &[String]) -> anyhow::Result<()> {
    anyhow::bail!("no such worker: {args:?}")
}
