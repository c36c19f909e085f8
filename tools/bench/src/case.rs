//! What a benchmark is: contenders, the figures that they give, and the targets for those.

use std::fmt;
use std::path::PathBuf;
use std::process::Command;

use anyhow::Result;

/// What a contender may need in order to start.
pub(crate) struct Context {
    /// Where programs are built and results are written.
    pub(crate) out: PathBuf,
    /// The top of Redis's source, for C ae.
    pub(crate) redis_source: Option<PathBuf>,
    /// The processor of whatever is measured.
    pub(crate) cpu: usize,
    /// A processor for the other end, such as a load generator. It is `cpu` if there is only one.
    pub(crate) other_cpu: usize,
    /// Programs that were built or fetched beforehand, by name.
    pub(crate) programs: Vec<(String, PathBuf)>,
}

impl Context {
    /// The command that runs one of the programs. Without it, the contender is skipped.
    pub(crate) fn program(&self, name: &str) -> Result<Command> {
        let found = self.programs.iter().find(|(known, _)| known == name);
        Ok(Command::new(&found.ok_or_else(|| skip(format!("{name} was not built or fetched")))?.1))
    }
}

/// The error of a contender that cannot run here. Any other error fails the run.
#[derive(Debug)]
pub(crate) struct Skip(pub(crate) String);

impl fmt::Display for Skip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Skip {}

/// Makes a [`Skip`] error. It works in the runner and in a worker that is still setting up.
pub(crate) fn skip(reason: impl fmt::Display) -> anyhow::Error {
    Skip(reason.to_string()).into()
}

/// A contender that is set up. It uses no processor between slices, and stops when dropped.
pub(crate) trait Session {
    /// Runs a short slice, verifies it, and gives a figure for each metric, in the case's order.
    fn slice(&mut self) -> Result<Vec<f64>>;
}

impl<F: FnMut() -> Result<Vec<f64>>> Session for F {
    fn slice(&mut self) -> Result<Vec<f64>> {
        self()
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Role {
    Ours,
    Peer,
    /// The same work with no loop.
    Floor,
    /// A peer that is used against its own docs. It shows what that gains, and is no target's rival.
    Bound,
}

type Start = dyn Fn(&Context) -> Result<Box<dyn Session>>;

pub(crate) struct Contender {
    /// One word: `ae-epoll`, `ae-uring`, `ae-select`, `c-ae`, `libev`, `floor` and so on.
    pub(crate) name: String,
    pub(crate) role: Role,
    /// Or why it never takes part in this case.
    pub(crate) start: Result<Box<Start>, String>,
}

impl Contender {
    /// `start` is called once for each life.
    pub(crate) fn new<S: Session + 'static>(
        name: &str,
        role: Role,
        start: impl Fn(&Context) -> Result<S> + 'static,
    ) -> Self {
        Self { name: name.into(), role, start: Ok(Box::new(move |cx| Ok(Box::new(start(cx)?)))) }
    }

    /// One that the case does not suit, and why. Targets are judged without it.
    pub(crate) fn unfit(name: &str, role: Role, reason: &str) -> Self {
        Self { name: name.into(), role, start: Err(reason.into()) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Better {
    Lower,
    Higher,
}

pub(crate) struct Metric {
    pub(crate) name: &'static str,
    pub(crate) unit: &'static str,
    pub(crate) better: Better,
}

/// Whose figure a target judges.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Subject {
    OurBest,
    Named(&'static str),
}

/// What the figure is divided by.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Against {
    FastestPeer,
    /// The best of these contenders, which may be of any role.
    BestOf(&'static [&'static str]),
    /// Nothing: the limit is in the metric's unit.
    Absolute,
}

/// `subject / against` is at most `limit` where lower is better, and else at least `limit`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Target {
    pub(crate) metric: &'static str,
    pub(crate) subject: Subject,
    pub(crate) against: Against,
    pub(crate) limit: f64,
}

pub(crate) struct Case {
    /// Such as `chain/1000x100`. A prefix of it selects the case.
    pub(crate) name: String,
    /// One line on what is done.
    pub(crate) about: String,
    /// Its label in the chart and in the summary table, which show only the cases that have one.
    pub(crate) headline: Option<String>,
    pub(crate) metrics: Vec<Metric>,
    pub(crate) contenders: Vec<Contender>,
    pub(crate) targets: Vec<Target>,
    /// How many slices of each contender count, over all its lives.
    pub(crate) rounds: usize,
    /// How many times each contender is started. Each life begins with a slice that is not counted.
    pub(crate) lives: usize,
    /// The figures are counts, so one slice is enough and nothing is warmed up.
    pub(crate) exact: bool,
}

impl Case {
    /// A case of 30 rounds over 3 lives, which suits slices of 10 to 20 ms.
    pub(crate) fn new(name: impl Into<String>, about: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            about: about.into(),
            headline: None,
            metrics: Vec::new(),
            contenders: Vec::new(),
            targets: Vec::new(),
            rounds: 30,
            lives: 3,
            exact: false,
        }
    }

    pub(crate) fn headline(self, label: impl Into<String>) -> Self {
        Self { headline: Some(label.into()), ..self }
    }

    /// Adds a metric. The first is the one in the chart.
    pub(crate) fn metric(mut self, name: &'static str, unit: &'static str, better: Better) -> Self {
        self.metrics.push(Metric { name, unit, better });
        self
    }

    pub(crate) fn contenders(mut self, more: impl IntoIterator<Item = Contender>) -> Self {
        self.contenders.extend(more);
        self
    }

    pub(crate) fn target(
        mut self,
        metric: &'static str,
        subject: Subject,
        against: Against,
        limit: f64,
    ) -> Self {
        self.targets.push(Target { metric, subject, against, limit });
        self
    }

    pub(crate) fn rounds(self, rounds: usize, lives: usize) -> Self {
        Self { rounds, lives, ..self }
    }

    pub(crate) fn exact(self) -> Self {
        Self { exact: true, ..self.rounds(1, 1) }
    }
}
