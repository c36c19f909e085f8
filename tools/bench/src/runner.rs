//! Runs one case: short slices in rotating order, so that noise falls on every contender alike.

use std::io::IsTerminal;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::case::{Better, Case, Contender, Context, Role, Session, Skip};
use crate::stats::Spread;

/// Why a contender has no figures.
pub(crate) enum Absence {
    /// The case does not suit it.
    Unfit(String),
    /// It cannot run here.
    Skipped(String),
    /// It was not chosen.
    LeftOut,
    Failed(String),
}

impl Absence {
    /// One word for its kind, and the reason.
    pub(crate) fn describe(&self) -> (&'static str, &str) {
        match self {
            Self::Unfit(reason) | Self::Skipped(reason) => ("skipped", reason),
            Self::LeftOut => ("skipped", "left out by --only"),
            Self::Failed(reason) => ("FAILED", reason),
        }
    }
}

/// How one contender did.
pub(crate) struct Entry<'a> {
    pub(crate) contender: &'a Contender,
    /// For each round, a figure for each metric. It is whole only if there is no absence.
    pub(crate) rounds: Vec<Vec<f64>>,
    pub(crate) absence: Option<Absence>,
}

impl Entry<'_> {
    pub(crate) fn figure(&self, metric: usize) -> Spread {
        Spread::of(self.rounds.iter().map(|round| round[metric]))
    }

    /// Taken round by round, which cancels slow drift. There is none if `other` was ever zero.
    pub(crate) fn ratio(&self, other: &Self, metric: usize) -> Option<Spread> {
        let ratios = self.rounds.iter().zip(&other.rounds).map(|(a, b)| a[metric] / b[metric]);
        ratios.clone().all(f64::is_finite).then(|| Spread::of(ratios))
    }

    /// Gives the value, or records why the contender drops out.
    fn survive<T>(&mut self, result: Result<T>) -> Option<T> {
        let absence = |error: anyhow::Error| match error.downcast() {
            Ok(Skip(reason)) => Absence::Skipped(reason),
            Err(error) => Absence::Failed(format!("{error:#}")),
        };
        result.map_err(|error| self.absence = Some(absence(error))).ok()
    }
}

pub(crate) struct Run<'a> {
    pub(crate) case: &'a Case,
    pub(crate) entries: Vec<Entry<'a>>,
    pub(crate) seconds: f64,
}

impl Run<'_> {
    /// The entries that have figures.
    pub(crate) fn measured(&self) -> impl Iterator<Item = &Entry<'_>> {
        self.entries.iter().filter(|entry| entry.absence.is_none())
    }

    /// The best at `metric` of the measured contenders that `among` accepts.
    pub(crate) fn best(
        &self,
        metric: usize,
        among: impl Fn(&Contender) -> bool,
    ) -> Option<&Entry<'_>> {
        // Compared round by round too, or drift could pass a slower peer off as the fastest.
        self.measured().filter(|entry| among(entry.contender)).reduce(|best, entry| {
            let (new, old) = match entry.ratio(best, metric) {
                Some(ratio) if best.figure(metric).low > 0.0 => (ratio.median, 1.0),
                _ => (entry.figure(metric).median, best.figure(metric).median),
            };
            let wins = match self.case.metrics[metric].better {
                Better::Lower => new < old,
                Better::Higher => new > old,
            };
            if wins { entry } else { best }
        })
    }

    /// What the report's ratios are taken against.
    pub(crate) fn best_peer(&self, metric: usize) -> Option<&Entry<'_>> {
        self.best(metric, |contender| contender.role == Role::Peer)
    }
}

/// Runs the contenders named in `only`, or all if it is empty.
pub(crate) fn run<'a>(case: &'a Case, cx: &Context, only: &[String], label: &str) -> Run<'a> {
    let began = Instant::now();
    let enter = |contender: &'a Contender| {
        let absence = match &contender.start {
            Err(reason) => Some(Absence::Unfit(reason.clone())),
            Ok(_) if only.is_empty() || only.contains(&contender.name) => None,
            Ok(_) => Some(Absence::LeftOut),
        };
        Entry { contender, rounds: Vec::new(), absence }
    };
    let mut entries: Vec<_> = case.contenders.iter().map(enter).collect();
    let is_terminal = std::io::stderr().is_terminal();
    let progress = |text: &str| {
        if is_terminal {
            eprint!("\r\x1b[K{text}");
        }
    };
    if !is_terminal {
        eprintln!("{label}");
    }

    // Where the kernel puts a process's memory biases it by a few percent, so each has several lives.
    let lives = case.lives.clamp(1, case.rounds);
    for life in 0..lives {
        let mut sessions = Vec::new();
        for index in order(entries.len(), life) {
            let entry = &mut entries[index];
            let (Ok(start), None) = (&entry.contender.start, &entry.absence) else { continue };
            progress(&format!("{label}: starting {}", entry.contender.name));
            let started = start(cx).and_then(|mut session| {
                if !case.exact {
                    slice(case, &mut *session)?;
                }
                Ok(session)
            });
            sessions.extend(entry.survive(started).map(|session| (index, session)));
        }
        for round in case.rounds * life / lives..case.rounds * (life + 1) / lives {
            progress(&format!("{label}: round {} of {}", round + 1, case.rounds));
            for place in order(sessions.len(), round) {
                let (index, session) = &mut sessions[place];
                let entry = &mut entries[*index];
                if entry.absence.is_none() {
                    let figures = entry.survive(slice(case, &mut **session));
                    entry.rounds.extend(figures);
                }
            }
        }
    }
    progress("");
    Run { case, entries, seconds: began.elapsed().as_secs_f64() }
}

/// Each round begins one further on, and every other lap runs backwards to vary who follows whom.
fn order(len: usize, round: usize) -> impl Iterator<Item = usize> {
    (0..len).map(move |step| {
        let is_backwards = (round / len) % 2 == 1;
        (round + if is_backwards { len - step } else { step }) % len
    })
}

fn slice(case: &Case, session: &mut dyn Session) -> Result<Vec<f64>> {
    let figures = session.slice()?;
    let wanted = case.metrics.len();
    let is_whole = figures.len() == wanted && figures.iter().all(|figure| figure.is_finite());
    ensure!(is_whole, "wanted {wanted} finite figures, and got {figures:?}");
    Ok(figures)
}
