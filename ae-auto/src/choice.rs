//! Choosing a backend.

use std::{env, io};

use ae_core::ApiState;

use crate::Auto;

const ENV_VAR: &str = "AE_BACKEND";
/// Every backend that there is, on any system.
const EVERY_NAME: [&str; 5] = ["epoll", "uring", "kqueue", "evport", "select"];

pub(crate) struct Candidate {
    pub(crate) name: &'static str,
    create: fn(&Builder) -> io::Result<Box<dyn ApiState>>,
}

/// This system's backends, in order of preference. Epoll and io_uring are close in the benchmarks,
/// and epoll is ahead in the usual state of a server, when few descriptors are ready at a time.
pub(crate) const CANDIDATES: &[Candidate] = &[
    #[cfg(target_os = "linux")]
    Candidate { name: "epoll", create: create::<ae_epoll::Epoll> },
    #[cfg(has_uring)]
    Candidate {
        name: "uring",
        create: |builder| {
            Ok(Box::new(ae_uring::Uring::builder().movable(builder.movable).build()?))
        },
    },
    #[cfg(any(
        target_os = "macos",
        target_os = "freebsd",
        target_os = "netbsd",
        target_os = "openbsd"
    ))]
    Candidate { name: "kqueue", create: create::<ae_kqueue::Kqueue> },
    #[cfg(any(target_os = "illumos", target_os = "solaris"))]
    Candidate { name: "evport", create: create::<ae_evport::Evport> },
    Candidate { name: "select", create: create::<ae_select::Select> },
];

fn create<B: ApiState>(_: &Builder) -> io::Result<Box<dyn ApiState>> {
    Ok(Box::new(B::create()?))
}

/// A backend that [`Auto`] did not choose.
#[derive(Clone, Debug)]
pub struct PassedOver {
    name: &'static str,
    reason: String,
    failed: bool,
}

impl PassedOver {
    /// The backend's name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// Why the backend was not chosen, as a message for a log.
    pub fn reason(&self) -> &str {
        &self.reason
    }

    /// Whether the backend was tried and did not work, which makes the chosen backend a fallback.
    pub fn failed(&self) -> bool {
        self.failed
    }
}

/// How an [`Auto`] is chosen: by [`name`](Self::name), else by `AE_BACKEND`, else by
/// [`default_name`](Self::default_name), else the best that works.
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Builder {
    name: Option<String>,
    default_name: Option<String>,
    #[allow(dead_code, reason = "only io_uring reads it, and not every system has that")]
    movable: bool,
}

impl Builder {
    /// Asks for one backend, as [`Auto::named`] does.
    pub fn name(mut self, name: &str) -> Builder {
        self.name = Some(name.to_owned());
        self
    }

    /// Asks for one backend, unless `AE_BACKEND` names another.
    pub fn default_name(mut self, name: &str) -> Builder {
        self.default_name = Some(name.to_owned());
        self
    }

    /// Lets the backend be used from different threads, one at a time. Only `unsafe` code or C can
    /// use a loop in that way.
    pub fn movable(mut self, movable: bool) -> Builder {
        self.movable = movable;
        self
    }

    /// Makes the backend.
    ///
    /// # Errors
    ///
    /// If a backend was asked for by name and is unknown or does not work.
    pub fn build(self) -> io::Result<Auto> {
        let from_env = || {
            let value = env::var_os(ENV_VAR).filter(|value| !value.is_empty())?;
            Some((value.to_string_lossy().into_owned(), ENV_VAR))
        };
        let from_program = |name: &Option<String>| Some((name.clone()?, "the program"));
        match from_program(&self.name)
            .or_else(from_env)
            .or_else(|| from_program(&self.default_name))
        {
            Some((names, asker)) if !names.trim().eq_ignore_ascii_case("auto") => {
                self.build_requested(&names, asker)
            }
            _ => self.first_that_works(&CANDIDATES.iter().collect::<Vec<_>>()),
        }
    }

    fn build_requested(&self, names: &str, asker: &str) -> io::Result<Auto> {
        let asked: Vec<_> =
            names.split(',').map(|name| find_candidate(name, asker)).collect::<Result<_, _>>()?;
        let mut auto = match asked[..] {
            [only] => Auto { chosen: (only.create)(self)?, passed_over: Vec::new() },
            _ => self.first_that_works(&asked)?,
        };
        let listed: Vec<&str> = asked.iter().map(|candidate| candidate.name).collect();
        let reason = format!("{asker} asks for {}", listed.join(" or "));
        let others = Auto::names().filter(|name| !listed.contains(name));
        auto.passed_over.extend(others.map(|name| untried(name, reason.clone())));
        Ok(auto)
    }

    fn first_that_works(&self, candidates: &[&Candidate]) -> io::Result<Auto> {
        let mut passed_over = Vec::new();
        for (rank, Candidate { name, create }) in candidates.iter().enumerate() {
            match create(self) {
                Ok(chosen) => {
                    let worse = candidates[rank + 1..].iter();
                    passed_over
                        .extend(worse.map(|c| untried(c.name, format!("{name} is preferred"))));
                    return Ok(Auto { chosen, passed_over });
                }
                // Fail instead of falling back. A brief shortage of descriptors must not leave a
                // server on select until it restarts.
                Err(error) if is_out_of_descriptors(&error) => return Err(error),
                Err(error) => {
                    passed_over.push(PassedOver { name, reason: error.to_string(), failed: true });
                }
            }
        }
        let why: Vec<_> = passed_over.iter().map(|p| format!("{}: {}", p.name, p.reason)).collect();
        Err(io::Error::other(format!("no backend works: {}", why.join("; "))))
    }
}

fn find_candidate(asked: &str, asker: &str) -> io::Result<&'static Candidate> {
    let name = asked.trim().to_ascii_lowercase();
    let name = if name == "io_uring" { "uring" } else { &name };
    CANDIDATES.iter().find(|candidate| candidate.name == name).ok_or_else(|| {
        let (kind, fault) = match EVERY_NAME.contains(&name) {
            true => (io::ErrorKind::Unsupported, "which this system lacks"),
            false => (io::ErrorKind::InvalidInput, "which is unknown"),
        };
        let known = Auto::names().collect::<Vec<_>>().join(", ");
        let message =
            format!("{asker} asks for the backend {asked:?}, {fault}: use {known} or auto");
        io::Error::new(kind, message)
    })
}

fn untried(name: &'static str, reason: String) -> PassedOver {
    PassedOver { name, reason, failed: false }
}

fn is_out_of_descriptors(error: &io::Error) -> bool {
    matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn falls_back_and_says_why() {
        let refused = |_: &Builder| Err(io::Error::other("refused by the sandbox"));
        let candidates = [
            Candidate { name: "first", create: refused },
            Candidate { name: "select", create: create::<ae_select::Select> },
            Candidate { name: "last", create: refused },
        ];
        let auto = Builder::default().first_that_works(&candidates.each_ref()).unwrap();
        assert_eq!(auto.name(), "select");
        let why: Vec<_> =
            auto.passed_over().iter().map(|p| (p.name(), p.reason(), p.failed())).collect();
        assert_eq!(
            why,
            [("first", "refused by the sandbox", true), ("last", "select is preferred", false)]
        );
    }
}
