//! The loops that are measured, and how their workers are started.

use std::process::Command;

use anyhow::Result;

use crate::case::{Context, Role};
use crate::cc::{Library, Program};
use crate::worker;

/// The backends of ae, by their names as contenders.
pub(crate) const OURS: [&str; 3] = ["ae-epoll", "ae-uring", "ae-select"];

#[derive(Clone, Copy)]
pub(crate) enum Loop {
    Rust(&'static str, Role),
    C(Library),
}

impl Loop {
    /// Every backend of ae, and every peer.
    pub(crate) fn all() -> impl Iterator<Item = Self> {
        let ours = OURS.map(|name| Self::Rust(name, Role::Ours));
        let peers = ["mio", "calloop", "tokio", "monoio"].map(|name| Self::Rust(name, Role::Peer));
        ours.into_iter().chain(Library::ALL.map(Self::C)).chain(peers)
    }

    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Rust(name, _) => name,
            Self::C(library) => library.name(),
        }
    }

    pub(crate) fn role(self) -> Role {
        match self {
            Self::Rust(_, role) => role,
            Self::C(_) => Role::Peer,
        }
    }

    /// Its worker for `family`: this binary, or `c/FAMILY.c`. Add its arguments, the last of which
    /// is the name of the loop.
    pub(crate) fn command(self, cx: &Context, family: &'static str) -> Result<Command> {
        match self {
            Self::Rust(..) => worker::rust(family),
            Self::C(library) => Program { family, library }.command(cx),
        }
    }
}
