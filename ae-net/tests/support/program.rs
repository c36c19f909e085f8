//! Finding an example's executable.

use std::process::Command;

/// Cargo does not build examples for a single test target, so ask for it and never run a stale one.
pub(crate) fn build(package: &str, example: &str) -> String {
    let mut cargo = Command::new(env!("CARGO"));
    cargo.args(["build", "-p", package, "--example", example]);
    cargo.arg("--message-format=json-render-diagnostics").current_dir(env!("CARGO_MANIFEST_DIR"));
    let built = cargo.output().unwrap();
    assert!(built.status.success(), "{}", String::from_utf8_lossy(&built.stderr));
    let messages = String::from_utf8(built.stdout).unwrap();
    let (_, path) = messages.rsplit_once(r#""executable":""#).unwrap();
    path.split('"').next().unwrap().into()
}
