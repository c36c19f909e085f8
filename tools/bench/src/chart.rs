//! The headlines as a chart in SVG. Each bar grows from the peer's line, to the left where ae costs
//! less and to the right where it costs more.

use crate::headline::{Headline, Ratios};
use crate::server::BACKENDS;

const WIDTH: usize = 800;
const MARGIN: usize = 14;
/// The room above the first row, and below the last.
const TOP: usize = 76;
const BOTTOM: usize = 44;
const ROW: usize = 32;
const BAR: usize = 11;

/// The place of the ratio 1. The scale is logarithmic, so half and double are equally far from it.
const PARITY: f64 = 510.0;
const DOUBLING: f64 = 170.0;
/// The ratios that have a line. A bar ends at the outer ones, and its figure tells the rest.
const TICKS: [f64; 5] = [0.5, 0.75, 1.0, 1.5, 2.0];

/// It has its own background, so it can be read even on a page of the other theme.
pub(crate) const STYLE: &str = "text{font-family:sans-serif;font-size:12px;fill:#1f2328}\
    .title{font-weight:bold;font-size:15px}.small{font-size:11px}.note{font-size:11px;fill:#59636e}\
    .page{fill:#fff}.band{fill:#f6f8fa}.grid{stroke:#d1d9e0}.ink{stroke:#1f2328}\
    .epoll{fill:#218bff}.uring{fill:#e16f24}\
    @media(prefers-color-scheme:dark){text{fill:#e6edf3}.note{fill:#9198a1}.page{fill:#0d1117}\
    .band{fill:#151b23}.grid{stroke:#3d444d}.ink{stroke:#e6edf3}}";

pub(crate) fn draw(headlines: &[Headline<'_>]) -> String {
    let bottom = TOP + headlines.len() * ROW;
    let height = bottom + BOTTOM;
    let top = |index| TOP + index * ROW;
    let bands: String = (0..headlines.len())
        .step_by(2)
        .map(|index| {
            format!("<rect class='band' y='{}' width='{WIDTH}' height='{ROW}'/>\n", top(index))
        })
        .collect();
    let rows: String =
        headlines.iter().enumerate().map(|(index, headline)| row(headline, top(index))).collect();
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         viewBox='0 0 {WIDTH} {height}' role='img'>\n<title>ae beside its peers</title>\n\
         <style>{STYLE}</style>\n<rect class='page' width='100%' height='100%'/>\n{}{bands}{}{rows}\
         <text class='note' x='{MARGIN}' y='{}'>Bars are medians, and their lines span the \
         quartiles. The rate is also over the peer's, and higher is better.</text>\n</svg>\n",
        heading(),
        scale(bottom),
        height - 10,
    )
}

fn place(ratio: f64) -> f64 {
    PARITY + DOUBLING * ratio.clamp(TICKS[0], TICKS[TICKS.len() - 1]).log2()
}

/// The title, the key to the colours, and what each side means.
fn heading() -> String {
    let mut svg = format!(
        "<text class='title' x='{MARGIN}' y='26'>CPU time of ae, as a multiple of the best \
         peer's</text>\n"
    );
    for (index, (name, class)) in BACKENDS.into_iter().enumerate() {
        let x = MARGIN + 90 * index;
        svg += &format!(
            "<rect class='{class}' x='{x}' y='38' width='{BAR}' height='{BAR}'/>\
             <text x='{}' y='48'>{name}</text>\n",
            x + BAR + 5,
        );
    }
    let (left, right, y) = (PARITY - 10.0, PARITY + 10.0, TOP - 8);
    svg + &format!(
        "<text x='{left}' y='{y}' text-anchor='end'>← ae costs less</text>\
         <text x='{right}' y='{y}'>the peer costs less →</text>\n"
    )
}

fn scale(bottom: usize) -> String {
    let tick = |ratio: f64| {
        let (x, class) = (place(ratio), if ratio == 1.0 { "ink" } else { "grid" });
        format!(
            "<line class='{class}' x1='{x}' x2='{x}' y1='{TOP}' y2='{bottom}'/>\
             <text class='small' x='{x}' y='{}' text-anchor='middle'>{ratio}×</text>\n",
            bottom + 14,
        )
    };
    TICKS.map(tick).concat()
}

fn row(headline: &Headline<'_>, top: usize) -> String {
    let mut svg = format!(
        "<text x='{MARGIN}' y='{}'>{}</text><text class='note' x='{MARGIN}' y='{}'>against {}</text>\n",
        top + 14,
        escape(headline.label),
        top + 27,
        escape(headline.peer),
    );
    for (index, ((_, class), ratios)) in BACKENDS.into_iter().zip(headline.ratios).enumerate() {
        svg.extend(ratios.map(|ratios| bar(ratios, class, top + 4 + index * (BAR + 2))));
    }
    svg
}

fn bar(Ratios { cost, rate }: Ratios, class: &str, top: usize) -> String {
    let [low, median, high] = [cost.low, cost.median, cost.high].map(place);
    let (left, width) = (median.min(PARITY), (median - PARITY).abs());
    let (x, anchor) = if median < PARITY { (low - 5.0, "end") } else { (high + 5.0, "start") };
    let (middle, base) = (top as f64 + BAR as f64 / 2.0, top + BAR - 1);
    let mut svg = format!(
        "<rect class='{class}' x='{left:.1}' y='{top}' width='{width:.1}' height='{BAR}'/>\
         <line class='ink' x1='{low:.1}' x2='{high:.1}' y1='{middle}' y2='{middle}'/>\
         <text class='small' x='{x:.1}' y='{base}' text-anchor='{anchor}'>{:.2}</text>",
        cost.median,
    );
    svg.extend(rate.map(|rate| {
        let x = WIDTH - MARGIN;
        format!("<text class='note' x='{x}' y='{base}' text-anchor='end'>rate {rate:.2}</text>")
    }));
    svg + "\n"
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;")
}
