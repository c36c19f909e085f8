//! The example `blocking`, run as a user would run it.

use std::process::Command;

#[test]
fn blocking_counts_each_file_and_reports_one_that_is_missing() {
    let mut blocking = Command::new(test_support::example::build("blocking"));
    blocking.args(["README.md", "missing", "Cargo.toml"]).current_dir(env!("CARGO_MANIFEST_DIR"));
    let output = blocking.output().unwrap();
    let [out, err] = [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));

    let files = [include_str!("../README.md"), include_str!("../Cargo.toml")];
    let [readme, manifest] = files.map(|text| text.lines().count());
    let lines: Vec<&str> = out.lines().collect();
    assert_eq!(lines.len(), 3, "{out}{err}");
    assert!(lines.contains(&format!("{readme} README.md").as_str()), "{out}");
    assert!(lines.contains(&format!("{manifest} Cargo.toml").as_str()), "{out}");
    assert_eq!(lines[2], format!("{} in all", readme + manifest));
    assert!(err.contains("missing: "), "{err}");
    assert_eq!(output.status.code(), Some(1));
}
