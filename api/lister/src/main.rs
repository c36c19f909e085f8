//! Prints the public items in a file of rustdoc's JSON, for `cargo xtask api`.
//!
//! It is a program of its own so that `cargo xtask` need not compile its dependencies.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::process::ExitCode;

use anyhow::Context;
use public_api::PublicItem;
use rustdoc_types::{Attribute, Crate, FORMAT_VERSION, Item, ItemEnum};

const UNKNOWN_FORMAT: u8 = 3;

/// Auto traits that a program on stable Rust cannot name.
const UNSTABLE: [&str; 3] = ["Freeze", "UnsafeUnpin", "StructuralPartialEq"];

fn main() -> anyhow::Result<ExitCode> {
    let path = std::env::args().nth(1).context("usage: api-lister FILE.json")?;
    let json: serde_json::Value = serde_json::from_slice(&std::fs::read(&path)?)?;
    let format = json["format_version"].as_u64().context("this is not rustdoc's JSON")?;
    if format != u64::from(FORMAT_VERSION) {
        eprintln!(
            "this rustdoc writes JSON format {format}, and api/lister reads {FORMAT_VERSION}, \
             which Rust 1.95 writes"
        );
        return Ok(ExitCode::from(UNKNOWN_FORMAT));
    }
    let docs: Crate = serde_json::from_value(json)?;
    let api = public_api::Builder::from_rustdoc_json(path).omit_blanket_impls(true).build()?;
    let by_id: HashMap<_, _> = api.items().map(|item| (item.id(), item)).collect();
    let kind = |id| docs.index.get(&id).map(|item| &item.inner);
    let is_core = docs.index[&docs.root].name.as_deref() == Some("ae_core");
    let text = |item: &PublicItem| {
        if is_core { item.to_string() } else { without_core_modules(&item.to_string()) }
    };

    // Sorted, with equal `impl` blocks merged, so that moving code between files changes nothing.
    let mut listing = BTreeMap::<String, BTreeSet<String>>::new();
    for item in api.items() {
        let parent = item.parent_id().and_then(|id| Some((kind(id)?, by_id.get(&id)?)));
        match (parent, kind(item.id())) {
            // The trait says what its methods are.
            (Some((ItemEnum::Impl(block), _)), Some(ItemEnum::Function(_)))
                if block.trait_.is_some() => {}
            (Some((ItemEnum::Impl(_), block)), _) => {
                listing.entry(text(block)).or_default().insert(text(item));
            }
            (_, Some(ItemEnum::Impl(block)))
                if block.trait_.as_ref().is_some_and(|t| UNSTABLE.contains(&last(&t.path))) => {}
            _ => {
                let note = docs.index.get(&item.id()).and_then(|it| closed_set(&docs, it));
                listing.entry(text(item) + &note.unwrap_or_default()).or_default();
            }
        }
    }
    for (heading, members) in listing {
        println!("{heading}");
        members.iter().for_each(|member| println!("    {member}"));
    }
    Ok(ExitCode::SUCCESS)
}

/// What cannot grow without breaking a user: a trait's required items, and the variants of an
/// exhaustive enum. They go on the item's own line, so that one more is a change and not an addition.
fn closed_set(docs: &Crate, item: &Item) -> Option<String> {
    let (label, members) = match &item.inner {
        ItemEnum::Trait(it) if it.is_dyn_compatible => ("usable as dyn, requires", &it.items),
        ItemEnum::Trait(it) => ("requires", &it.items),
        ItemEnum::Enum(it) if !item.attrs.contains(&Attribute::NonExhaustive) => {
            ("exactly", &it.variants)
        }
        _ => return None,
    };
    let names: BTreeSet<_> = members
        .iter()
        .filter_map(|id| docs.index.get(id))
        .filter(|member| match &member.inner {
            ItemEnum::Function(function) => !function.has_body,
            ItemEnum::AssocConst { value, .. } => value.is_none(),
            ItemEnum::AssocType { type_, .. } => type_.is_none(),
            _ => true,
        })
        .filter_map(|member| member.name.as_deref())
        .collect();
    Some(format!(" // {label} [{}]", Vec::from_iter(names).join(", ")))
}

/// Rustdoc names another crate's type by the module that defines it, which may be private. This
/// leaves the modules of `ae_core` out, so that they can be rearranged.
fn without_core_modules(line: &str) -> String {
    let mut parts = line.split("ae_core::");
    let mut short = parts.next().unwrap_or_default().to_owned();
    for mut rest in parts {
        let module = |c: char| c.is_ascii_lowercase() || c == '_';
        while let Some(inner) = rest.trim_start_matches(module).strip_prefix("::") {
            rest = inner;
        }
        short = short + "ae_core::" + rest;
    }
    short
}

fn last(path: &str) -> &str {
    path.rsplit("::").next().unwrap_or(path)
}

#[test]
fn only_the_modules_of_the_core_are_left_out() {
    let line = "fn ae_net::a::f(ae_core::file::key::Io<std::net::TcpStream>) -> ae_core::Mask";
    let short = "fn ae_net::a::f(ae_core::Io<std::net::TcpStream>) -> ae_core::Mask";
    assert_eq!(without_core_modules(line), short);
}
