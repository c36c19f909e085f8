//! A crate's public items, from rustdoc's JSON.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use public_api::PublicItem;
use rustdoc_types::{
    Attribute, Crate, GenericBound, Impl, Item, ItemEnum, Struct, StructKind, Trait, VariantKind,
};

use crate::Listing;

/// Auto traits that a program on stable Rust cannot name.
const UNSTABLE: [&str; 3] = ["Freeze", "UnsafeUnpin", "StructuralPartialEq"];

/// `docs` is what the file at `path` holds.
pub(crate) fn list(docs: &Crate, path: &Path) -> anyhow::Result<Listing> {
    let api = public_api::Builder::from_rustdoc_json(path).omit_blanket_impls(true).build()?;
    let by_id: HashMap<_, _> = api.items().map(|item| (item.id(), item)).collect();
    let kind = |id| docs.index.get(&id).map(|item| &item.inner);
    let is_core = docs.index[&docs.root].name.as_deref() == Some("ae_core");
    let text = |item: &PublicItem| {
        if is_core { item.to_string() } else { without_core_modules(&item.to_string()) }
    };

    let mut listing = Listing::new();
    for item in api.items() {
        let parent = item.parent_id().and_then(|id| Some((kind(id)?, by_id.get(&id)?)));
        match (parent, kind(item.id())) {
            // The trait says what its methods are.
            (Some((ItemEnum::Impl(block), _)), Some(ItemEnum::Function(_)))
                if block.trait_.is_some() => {}
            (Some((ItemEnum::Impl(_), block)), _) => {
                listing.entry(text(block)).or_default().insert(text(item));
            }
            (_, Some(ItemEnum::Impl(block))) if !is_promise(block) => {}
            (_, Some(ItemEnum::Macro(source))) => _ = listing.insert(text(item), patterns(source)),
            // How many private fields a tuple struct has is its own business.
            (_, Some(ItemEnum::Struct(Struct { kind: StructKind::Tuple(fields), .. })))
                if !fields.is_empty() && fields.iter().all(Option::is_none) =>
            {
                let private = format!("({})", vec!["_"; fields.len()].join(", "));
                listing.entry(text(item).replace(&private, "")).or_default();
            }
            _ => {
                let note = docs.index.get(&item.id()).and_then(|it| closed_set(docs, it));
                listing.entry(text(item) + &note.unwrap_or_default()).or_default();
            }
        }
    }
    Ok(listing)
}

/// To lack an auto trait is no promise: a type may gain it later.
fn is_promise(block: &Impl) -> bool {
    !block.is_negative && !block.trait_.as_ref().is_some_and(|t| UNSTABLE.contains(&last(&t.path)))
}

/// What each rule of a macro accepts. By custom, a rule that begins with `@` is for the macro itself.
fn patterns(source: &str) -> BTreeSet<String> {
    let rules = source.split_once('{').map_or("", |(_name, rules)| rules);
    let rules = rules.split_whitespace().collect::<Vec<_>>().join(" ");
    // Rustdoc gives every rule this body.
    let patterns = rules.split("=> { ... };").map(str::trim);
    patterns.filter(|text| *text != "}" && !text.starts_with("(@")).map(Into::into).collect()
}

/// What cannot grow without breaking a user: the required items of a trait that they can implement,
/// and the variants or fields of whatever they can match in full. These go on the item's own line,
/// so that one more is a change and not an addition.
fn closed_set(docs: &Crate, item: &Item) -> Option<String> {
    let (label, members): (_, &[_]) = match &item.inner {
        _ if item.attrs.contains(&Attribute::NonExhaustive) => return None,
        ItemEnum::Trait(it) => match (is_sealed(it), it.is_dyn_compatible) {
            (true, true) => return Some(" // usable as dyn".into()),
            (true, false) => return None,
            (false, true) => ("usable as dyn, requires", &it.items),
            (false, false) => ("requires", &it.items),
        },
        ItemEnum::Enum(it) => ("exactly", &it.variants),
        ItemEnum::Variant(it) => match &it.kind {
            VariantKind::Struct { fields, .. } => ("exactly", fields),
            _ => return None,
        },
        ItemEnum::Struct(it) => match &it.kind {
            StructKind::Unit => ("exactly", &[]),
            StructKind::Plain { fields, has_stripped_fields: false } => ("exactly", fields),
            _ => return None,
        },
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

fn is_sealed(it: &Trait) -> bool {
    it.bounds.iter().any(|bound| {
        matches!(bound, GenericBound::TraitBound { trait_, .. } if last(&trait_.path) == "Sealed")
    })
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

#[test]
fn a_macro_is_listed_by_the_patterns_that_users_may_write() {
    let source = "macro_rules! m {\n    ($a:ident,\n     { $b:expr }) => { ... };\n    \
                  (@own) => { ... };\n    () => { ... };\n}";
    assert_eq!(Vec::from_iter(patterns(source)), ["($a:ident, { $b:expr })", "()"]);
}
