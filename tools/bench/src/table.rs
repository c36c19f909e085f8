//! A run as a table for the terminal.

use crate::runner::{Absence, Run};
use crate::stats::{Spread, short};

pub(crate) fn print(run: &Run<'_>) {
    let case = run.case;
    println!("\n{}: {} (rounds: {}, {:.1} s)", case.name, case.about, case.rounds, run.seconds);
    let names = run.measured().map(|entry| entry.contender.name.clone());
    let mut columns: Vec<Vec<String>> = vec![[String::new()].into_iter().chain(names).collect()];
    for (index, metric) in case.metrics.iter().enumerate() {
        let mut figures = vec![format!("{} ({})", metric.name, metric.unit)];
        figures.extend(run.measured().map(|entry| short(entry.figure(index).median)));
        columns.push(figures);
        if let Some(peer) = run.best_peer(index).filter(|peer| peer.figure(index).low > 0.0) {
            let mut ratios = vec![format!("against {}", peer.contender.name)];
            ratios.extend(run.measured().map(|entry| match entry.ratio(peer, index) {
                None => String::new(),
                Some(ratio) if case.rounds == 1 => format!("{:.3}", ratio.median),
                Some(Spread { low, median, high }) => format!("{median:.3} ({low:.2}-{high:.2})"),
            }));
            columns.push(ratios);
        }
    }
    for row in 0..columns[0].len() {
        for (place, column) in columns.iter().enumerate() {
            let width = column.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
            let cell = &column[row];
            if place == 0 { print!("  {cell:width$}") } else { print!("  {cell:>width$}") }
        }
        println!();
    }
    for entry in &run.entries {
        if let Some(absence) = entry.absence.as_ref().filter(|a| !matches!(a, Absence::LeftOut)) {
            let (kind, reason) = absence.describe();
            println!("  {} {kind}: {reason}", entry.contender.name);
        }
    }
}
