//! Every figure of every run, as JSON.

use serde_json::{Map, Value, json};

use crate::judge;
use crate::machine::Facts;
use crate::runner::{Entry, Run};
use crate::stats::Spread;

pub(crate) fn report(facts: &Facts, runs: &[Run<'_>]) -> Value {
    let facts: Map<_, _> = facts.iter().map(|(name, fact)| ((*name).into(), json!(fact))).collect();
    json!({ "machine": facts, "cases": runs.iter().map(case).collect::<Value>() })
}

fn case(run: &Run<'_>) -> Value {
    let metrics = run.case.metrics.iter().enumerate().map(|(index, metric)| {
        json!({
            "name": metric.name,
            "unit": metric.unit,
            "better": format!("{:?}", metric.better).to_lowercase(),
            "best_peer": run.best_peer(index).map(|peer| &peer.contender.name),
        })
    });
    let targets = judge::all(run).into_iter().map(|judgement| {
        json!({
            "metric": judgement.target.metric,
            "limit": judgement.target.limit,
            "found": judgement.found.map(spread),
            "verdict": judgement.verdict.word().to_lowercase(),
            "text": judgement.text,
        })
    });
    json!({
        "name": run.case.name,
        "about": run.case.about,
        "rounds": run.case.rounds,
        "seconds": run.seconds,
        "metrics": metrics.collect::<Value>(),
        "contenders": run.entries.iter().map(|entry| contender(run, entry)).collect::<Value>(),
        "targets": targets.collect::<Value>(),
    })
}

fn contender(run: &Run<'_>, entry: &Entry<'_>) -> Value {
    let role = format!("{:?}", entry.contender.role).to_lowercase();
    let mut value = json!({ "name": entry.contender.name, "role": role });
    if let Some(absence) = &entry.absence {
        let (kind, reason) = absence.describe();
        value[kind.to_lowercase()] = reason.into();
        return value;
    }
    for (index, metric) in run.case.metrics.iter().enumerate() {
        let ratio = run.best_peer(index).and_then(|peer| entry.ratio(peer, index));
        value["metrics"][metric.name] = json!({
            "figure": spread(entry.figure(index)),
            "against_best_peer": ratio.map(spread),
            "samples": entry.rounds.iter().map(|round| round[index]).collect::<Value>(),
        });
    }
    value
}

fn spread(spread: Spread) -> Value {
    json!({ "median": spread.median, "quartiles": [spread.low, spread.high] })
}
