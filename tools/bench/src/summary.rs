//! The headlines as a table in Markdown.

use crate::headline::{Headline, Ratios};
use crate::server::BACKENDS;

pub(crate) fn table(headlines: &[Headline<'_>]) -> String {
    let backends = BACKENDS.map(|(name, _)| name).join(" | ");
    let rule = " --- |".repeat(2 + BACKENDS.len());
    let mut text = format!("| workload | best peer | {backends} |\n|{rule}\n");
    for Headline { label, peer, ratios } in headlines {
        text += &format!("| {label} | {peer} | {} |\n", ratios.map(cell).join(" | "));
    }
    text
}

fn cell(ratios: Option<Ratios>) -> String {
    match ratios {
        None => "-".into(),
        Some(Ratios { cost, rate: None }) => format!("{:.2}", cost.median),
        Some(Ratios { cost, rate: Some(rate) }) => format!("{:.2} (rate {rate:.2})", cost.median),
    }
}
