//! Whether a run met its targets.

use crate::case::{Against, Better, Contender, Role, Subject, Target};
use crate::runner::{Absence, Run};
use crate::stats::{Spread, short};

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Met,
    Missed,
    /// It could not be judged.
    Skipped,
}

impl Verdict {
    pub(crate) fn word(self) -> &'static str {
        match self {
            Self::Met => "met",
            Self::Missed => "MISSED",
            Self::Skipped => "skipped",
        }
    }
}

pub(crate) struct Judgement {
    pub(crate) target: Target,
    pub(crate) verdict: Verdict,
    pub(crate) found: Option<Spread>,
    pub(crate) text: String,
}

pub(crate) fn all(run: &Run<'_>) -> Vec<Judgement> {
    let judge = |&target: &Target| {
        one(run, target).unwrap_or_else(|reason| {
            let text = format!("{}: {reason}", target.metric);
            Judgement { target, verdict: Verdict::Skipped, found: None, text }
        })
    };
    run.case.targets.iter().map(judge).collect()
}

fn one(run: &Run<'_>, target: Target) -> Result<Judgement, String> {
    let metrics = &run.case.metrics;
    let index = metrics.iter().position(|metric| metric.name == target.metric);
    let index = index.expect("a target names a metric of its case");
    let is_subject = |contender: &Contender| match target.subject {
        Subject::OurBest => contender.role == Role::Ours,
        Subject::Named(name) => contender.name == name,
    };
    let is_rival = |contender: &Contender| match target.against {
        Against::FastestPeer => contender.role == Role::Peer,
        Against::BestOf(names) => names.contains(&&*contender.name),
        Against::Absolute => false,
    };
    let subject = run.best(index, is_subject).ok_or_else(|| match target.subject {
        Subject::OurBest => "none of ours was measured".into(),
        Subject::Named(name) => format!("{name} was not measured"),
    })?;
    let name = &subject.contender.name;
    let (found, unit) = if let Against::Absolute = target.against {
        (subject.figure(index), metrics[index].unit.into())
    } else {
        let rival = run.best(index, is_rival).ok_or(format!("{name} has no measured rival"))?;
        let ratio = subject.ratio(rival, index).ok_or("a rival's figure was zero")?;
        (ratio, format!("times {}", rival.contender.name))
    };
    let (holds, bound) = match metrics[index].better {
        Better::Lower => (found.median <= target.limit, "at most"),
        Better::Higher => (found.median >= target.limit, "at least"),
    };
    let [low, median, high] = [found.low, found.median, found.high].map(short);
    let Target { metric, limit, .. } = target;
    let mut text =
        format!("{metric} of {name} is {median} ({low} to {high}) {unit}; {bound} {limit}");

    // A rival that did not run might have been the best, so only a miss is certain without it.
    let absent = run.entries.iter().filter(|entry| {
        is_rival(entry.contender) && !matches!(entry.absence, None | Some(Absence::Unfit(_)))
    });
    let absent: Vec<_> = absent.map(|entry| &*entry.contender.name).collect();
    let verdict = match (holds, absent.is_empty()) {
        (false, _) => Verdict::Missed,
        (true, true) => Verdict::Met,
        (true, false) => {
            text += &format!("; but without {}", absent.join(", "));
            Verdict::Skipped
        }
    };
    Ok(Judgement { target, verdict, found: Some(found), text })
}

#[cfg(test)]
mod tests {
    use anyhow::{Result, anyhow};

    use super::*;
    use crate::case::{Case, Context, Session, skip};

    struct Steady(f64);

    impl Session for Steady {
        fn slice(&mut self) -> Result<Vec<f64>> {
            Ok(vec![self.0])
        }
    }

    fn peer(figure: f64) -> Contender {
        Contender::new("peer", Role::Peer, move |_| Ok(Steady(figure)))
    }

    /// Ours gives 9, against a limit of 0.95 times the best of `peers`.
    fn verdict<const N: usize>(better: Better, peers: [Contender; N]) -> Verdict {
        let case = Case::new("case", "")
            .metric("figure", "", better)
            .contenders([Contender::new("ours", Role::Ours, |_| Ok(Steady(9.0)))])
            .contenders(peers)
            .target("figure", Subject::OurBest, Against::FastestPeer, 0.95);
        let cx =
            Context { out: "".into(), redis_source: None, cpu: 0, other_cpu: 0, programs: vec![] };
        all(&crate::runner::run(&case, &cx, &[], ""))[0].verdict
    }

    #[test]
    fn the_best_peer_in_the_metric_s_direction_decides() {
        assert_eq!(verdict(Better::Lower, [peer(20.0), peer(10.0)]), Verdict::Met);
        assert_eq!(verdict(Better::Lower, [peer(20.0), peer(9.0)]), Verdict::Missed);
        assert_eq!(verdict(Better::Higher, [peer(5.0), peer(9.0)]), Verdict::Met);
        assert_eq!(verdict(Better::Higher, [peer(5.0), peer(10.0)]), Verdict::Missed);
    }

    #[test]
    fn a_target_is_never_met_without_a_rival_that_belongs_in_it() {
        let missing = || Contender::new::<Steady>("gone", Role::Peer, |_| Err(skip("missing")));
        let broken = Contender::new::<Steady>("broken", Role::Peer, |_| Err(anyhow!("broken")));
        let unfit = Contender::unfit("unfit", Role::Peer, "another shape");
        assert_eq!(verdict(Better::Lower, [missing()]), Verdict::Skipped);
        assert_eq!(verdict(Better::Lower, [missing(), peer(10.0)]), Verdict::Skipped);
        assert_eq!(verdict(Better::Lower, [broken, peer(10.0)]), Verdict::Skipped);
        assert_eq!(verdict(Better::Lower, [missing(), peer(5.0)]), Verdict::Missed);
        assert_eq!(verdict(Better::Lower, [unfit, peer(10.0)]), Verdict::Met);
    }
}
