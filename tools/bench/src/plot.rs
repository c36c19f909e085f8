//! Latency against load, as a table in Markdown and as a plot in SVG.

use crate::chart::STYLE;
use crate::latency::{FAMILIES, SHARES};
use crate::runner::Run;
use crate::stats::short;

const PANEL: (f64, f64) = (330.0, 190.0);
/// The scale is logarithmic, from the first of these latencies in µs to the last.
const TICKS: [f64; 4] = [10.0, 100.0, 1000.0, 10_000.0];
const COLOURS: [&str; 6] = ["#218bff", "#e16f24", "#8c959f", "#2da44e", "#a475f9", "#bf8700"];

/// One contender's medians at each of `SHARES`, with a figure for each metric.
struct Curve<'a> {
    name: &'a str,
    points: Vec<Vec<f64>>,
}

/// The contenders of `family` that were measured at every share.
fn curves<'a>(runs: &'a [Run<'_>], family: &str) -> Vec<Curve<'a>> {
    let run = |share| runs.iter().find(|run| run.case.name == format!("latency/{family}/{share}"));
    let curve = |name: &'a str| {
        let point = |share| {
            let entry = run(share)?.measured().find(|entry| entry.contender.name == name)?;
            Some((0..4).map(|metric| entry.figure(metric).median).collect())
        };
        Some(Curve { name, points: SHARES.into_iter().map(point).collect::<Option<_>>()? })
    };
    let entries = run(SHARES[0]).into_iter().flat_map(|run| &run.entries);
    entries.filter_map(|entry| curve(&entry.contender.name)).collect()
}

/// A cell has the p50 and the p99, and the server's processor time for a request, all in µs.
pub(crate) fn table(runs: &[Run<'_>]) -> String {
    let heads = SHARES.map(|share| format!("{share}%")).join(" | ");
    let mut text = format!("| | {heads} |\n|{}\n", " --- |".repeat(1 + SHARES.len()));
    for (family, curves) in FAMILIES.map(|family| (family, curves(runs, family))) {
        let row = |curve: &Curve<'_>, cell: fn(&Vec<f64>) -> String| {
            curve.points.iter().map(cell).collect::<Vec<_>>().join(" | ")
        };
        text.extend(curves.first().map(|first| {
            format!("| **{family}**, requests a second | {} |\n", row(first, |p| short(p[3])))
        }));
        for curve in &curves {
            let cells = row(curve, |p| format!("{:.0} / {:.0} ({:.1})", p[0], p[1], p[2]));
            text += &format!("| {} | {cells} |\n", curve.name);
        }
    }
    text
}

pub(crate) fn draw(runs: &[Run<'_>]) -> String {
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='920' height='530' viewBox='0 0 920 530' \
         role='img'>\n<title>Latency against load</title>\n<style>{STYLE}</style>\n\
         <rect class='page' width='100%' height='100%'/>\n"
    );
    for (row, family) in FAMILIES.into_iter().enumerate() {
        let (curves, top) = (curves(runs, family), 35 + 260 * row);
        for (metric, name) in ["p50", "p99"].into_iter().enumerate() {
            let (left, body) = (55 + 385 * metric, panel(&curves, metric));
            svg += &format!(
                "<g transform='translate({left} {top})'><text class='title' y='-14'>{family}: {name} \
                 in µs, by share of capacity</text>\n{body}</g>\n"
            );
        }
        for (index, (curve, colour)) in curves.iter().zip(COLOURS).enumerate() {
            let y = top + 14 + 18 * index;
            svg += &format!("<text x='785' y='{y}' style='fill:{colour}'>{}</text>\n", curve.name);
        }
    }
    svg + "</svg>\n"
}

fn panel(curves: &[Curve<'_>], metric: usize) -> String {
    let ((width, height), [low, .., high]) = (PANEL, TICKS);
    let x = |share: u32| width * f64::from(share) / 100.0;
    let y = |latency: f64| height * (1.0 - (latency.clamp(low, high) / low).log(high / low));
    let mut svg = String::new();
    for (tick, y) in TICKS.map(|tick| (tick, y(tick))) {
        svg += &format!(
            "<line class='grid' x2='{width}' y1='{y:.0}' y2='{y:.0}'/>\
             <text class='small' x='-5' y='{y:.0}' dy='4' text-anchor='end'>{tick}</text>\n"
        );
    }
    for (share, x) in SHARES.map(|share| (share, x(share))) {
        svg +=
            &format!("<text x='{x}' y='{height}' dy='16' text-anchor='middle'>{share}%</text>\n");
    }
    for (curve, colour) in curves.iter().zip(COLOURS) {
        let points = SHARES.iter().zip(&curve.points);
        let points: String =
            points.map(|(&share, p)| format!("{},{:.1} ", x(share), y(p[metric]))).collect();
        svg += &format!(
            "<polyline points='{points}' fill='none' stroke='{colour}' stroke-width='2'/>\n"
        );
    }
    svg
}
