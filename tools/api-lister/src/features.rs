//! A package's Cargo features.

use anyhow::Context;
use serde_json::Value;
use xshell::{Shell, cmd};

/// Cargo is asked, because an optional dependency can be a feature that `[features]` does not name.
pub(crate) fn list(sh: &Shell, package: &str) -> anyhow::Result<String> {
    let metadata = cmd!(sh, "cargo metadata --no-deps --format-version=1").read()?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let features = packages.find(|found| found["name"] == package).map(|found| &found["features"]);
    features.and_then(lines).with_context(|| format!("Cargo tells no features of {package}"))
}

/// Each feature, and each other feature that it switches on.
fn lines(features: &Value) -> Option<String> {
    let features = features.as_object()?;
    let mut lines = String::new();
    for (name, implied) in features {
        lines += &format!("feature {name}\n");
        for other in implied.as_array()?.iter().filter_map(Value::as_str) {
            if features.contains_key(other) {
                lines += &format!("feature {name} has {other}\n");
            }
        }
    }
    Some(lines)
}

#[test]
fn what_a_feature_asks_of_dependencies_is_no_promise() {
    let features = serde_json::json!({ "default": ["x"], "x": ["dep:y", "z/std"] });
    assert_eq!(lines(&features).unwrap(), "feature default\nfeature default has x\nfeature x\n");
}
