//! The first metric of every run, as panels of bars in SVG.

use crate::case::{Better, Role};
use crate::machine::Facts;
use crate::runner::Run;
use crate::stats::short;

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 320;
const ROW: usize = 16;
const HEADING: usize = 44;
const NAME_WIDTH: usize = 112;
const BAR_WIDTH: f64 = 140.0;

/// It has its own background, so it can be read even on a page of the other theme.
const STYLE: &str = "text{font:11px sans-serif;fill:#1f2328}.title{font-weight:bold;font-size:13px}\
    .page{fill:#fff}.Ours{fill:#0969da}.Peer{fill:#8c959f}.Floor{fill:#d0d7de}line{stroke:#1f2328}\
    @media(prefers-color-scheme:dark){text{fill:#e6edf3}.page{fill:#0d1117}.Ours{fill:#4493f8}\
    .Peer{fill:#6e7681}.Floor{fill:#3d444d}line{stroke:#e6edf3}}";

pub(crate) fn draw(facts: &Facts, runs: &[Run<'_>]) -> String {
    let runs: Vec<_> = runs.iter().filter(|run| run.measured().next().is_some()).collect();
    let mut body = String::new();
    let mut top = 12;
    for line in runs.chunks(COLUMNS) {
        for (column, run) in line.iter().enumerate() {
            let left = 12 + column * PANEL_WIDTH;
            body += &format!("<g transform='translate({left} {top})'>\n{}</g>\n", panel(run));
        }
        let rows = line.iter().map(|run| run.measured().count()).max().unwrap_or(0);
        top += HEADING + (rows + 1) * ROW;
    }
    let facts: Vec<_> = facts.iter().map(|(name, fact)| format!("{name}: {fact}")).collect();
    let key = "Bars are medians and lines span the quartiles. A torn bar runs off the scale.";
    for note in [key.to_owned()].into_iter().chain(facts.chunks(4).map(|some| some.join("; "))) {
        top += ROW;
        body += &format!("<text x='12' y='{top}'>{}</text>\n", escape(&note));
    }
    let (width, height) = (COLUMNS * PANEL_WIDTH + 24, top + 12);
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' \
         viewBox='0 0 {width} {height}' role='img'>\n<title>ae beside its peers</title>\n\
         <style>{STYLE}</style>\n<rect class='page' width='100%' height='100%'/>\n{body}</svg>\n"
    )
}

fn panel(run: &Run<'_>) -> String {
    let metric = &run.case.metrics[0];
    let mut bars: Vec<_> = run.measured().map(|entry| (entry.contender, entry.figure(0))).collect();
    bars.sort_by(|a, b| a.1.median.total_cmp(&b.1.median));
    // One contender that is far behind must not flatten the rest.
    let cap = 4.0 * bars[bars.len() / 2].1.median;
    let within = bars.iter().map(|(_, figure)| figure).filter(|f| cap <= 0.0 || f.median <= cap);
    let full = within.map(|figure| figure.high).fold(f64::MIN_POSITIVE, f64::max);
    let length = |figure: f64| (figure / full).clamp(0.0, 1.0) * BAR_WIDTH;
    let direction = match metric.better {
        Better::Lower => "lower",
        Better::Higher => {
            bars.reverse();
            "higher"
        }
    };
    let mut svg = format!(
        "<text class='title' y='14'>{}</text><text y='30'>{} ({}), {direction} is better</text>\n",
        escape(&run.case.name),
        escape(metric.name),
        escape(metric.unit),
    );
    for (row, (contender, figure)) in bars.iter().enumerate() {
        let [low, median, high] = [figure.low, figure.median, figure.high].map(length);
        let weight = if contender.role == Role::Ours { " style='font-weight:bold'" } else { "" };
        let mark = if figure.median > full {
            format!("<path class='page' d='M{} 12l4-12h4l-4 12z'/>", BAR_WIDTH - 20.0)
        } else {
            format!("<line x1='{low:.1}' x2='{high:.1}' y1='6' y2='6'/>")
        };
        svg += &format!(
            "<g transform='translate({NAME_WIDTH} {})'><text x='-6' y='10' text-anchor='end'{weight}>\
             {}</text><rect class='{:?}' width='{median:.1}' height='12'/>{mark}\
             <text x='{:.1}' y='10'>{}</text></g>\n",
            HEADING - 4 + row * ROW,
            escape(&contender.name),
            contender.role,
            high + 4.0,
            short(figure.median),
        );
    }
    svg
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
