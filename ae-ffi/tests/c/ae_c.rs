//! `ae.c`, compiled against each flavour of `ae.h`.

use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;
use std::{env, fs};

use crate::harness::{Program, case, cases, compile, library, with_ae_c};

macro_rules! flavour {
    ($flavour:ident $(, $file:literal: $($case:ident)*)?) => {
        mod $flavour {
            use super::*;

            static CASES: Program = LazyLock::new(|| {
                with_ae_c("flavour", stringify!($flavour), &["check.c", "flavours.c" $(, $file)?])
            });

            cases! { CASES:
                fields_follow_the_loop
                callbacks_get_the_programs_struct
                flags_mean_what_the_header_says
                bits_that_the_header_does_not_name_are_refused
                $($($case)*)?
            }
        }
    };
}

flavour!(redis2);
flavour!(redis5);
flavour!(redis7);
flavour!(redis8);
flavour! { valkey, "valkey.c":
    first_timer_id_is_one
    timer_results_have_64_bits
    after_sleep_gets_the_count_of_this_poll
    turn_serves_what_another_thread_polled
    custom_poll_takes_the_place_of_the_sleep
    arrival_order_survives_an_unfinished_offload
    reused_descriptor_gets_no_event_from_an_earlier_poll
    other_thread_sees_changes_made_since_the_last_turn
    custom_poll_may_poll_on_the_loops_thread
    events_change_while_another_thread_polls
}
flavour! { valkey_qos, "valkey_qos.c":
    creating_a_loop_starts_the_programs_clock
    priorities_are_unsupported_and_nothing_preempts
    high_priority_event_is_an_ordinary_one
}

#[test]
fn works_with_the_shared_library() {
    let (sources, shared) = (["check.c", "flavours.c", "../../ae.c"], env::consts::DLL_EXTENSION);
    let program = compile("flavour-shared", "tests/c/headers/valkey", &sources, &library(shared));
    assert!(case(&program, "callbacks_get_the_programs_struct", "select"));
}

fn header_dir(name: &str) -> PathBuf {
    let dir = Path::new(env!("CARGO_TARGET_TMPDIR")).join(format!("header-{name}"));
    fs::create_dir_all(&dir).unwrap();
    dir
}

/// What the compiler says about `ae.c` with this header, if it is an error or a warning.
fn complaint(name: &str, header: &str) -> Option<String> {
    let (root, dir) = (Path::new(env!("CARGO_MANIFEST_DIR")), header_dir(name));
    fs::write(dir.join("ae.h"), header).unwrap();
    let mut cc = Command::new("cc");
    cc.args(["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Wmissing-prototypes", "-Werror"]);
    cc.args(["-fsyntax-only", "-I"]).arg(dir).arg("-I").arg(root).arg(root.join("ae.c"));
    let output = cc.output().expect("cannot run cc");
    (!output.status.success()).then(|| String::from_utf8_lossy(&output.stderr).into_owned())
}

#[test]
fn compiles_as_strict_c99() {
    for flavour in ["redis2", "redis5", "redis7", "redis8", "valkey", "valkey_qos"] {
        assert_eq!(
            complaint(flavour, &format!("#include <tests/c/headers/{flavour}/ae.h>\n")),
            None
        );
    }
}

#[test]
fn program_chooses_the_c_librarys_features_before_any_system_header() {
    let monotonic = "#pragma once\n#ifdef CLOCKS_PER_SEC\n#error time.h came first\n#endif\n";
    fs::write(header_dir("features").join("monotonic.h"), monotonic).unwrap();
    let header = "#include \"monotonic.h\"\n#include <tests/c/headers/redis7/ae.h>\n";
    assert_eq!(complaint("features", header), None);
}

#[test]
fn header_that_cannot_be_served_is_an_error_that_says_why() {
    let redis = "#include <tests/c/headers/redis7/ae.h>\n";
    for (name, header, why) in [
        ("own", "#include <include/ae.h>\n".into(), "needs no ae.c"),
        ("old", format!("{redis}#define AE_SETSIZE 10240\n"), "older than Redis 2.6"),
        ("keydb", format!("{redis}#define AE_READ_THREADSAFE 8\n"), "KeyDB"),
        ("other", "int unrelated;\n".into(), "is not Redis"),
        ("masks", format!("{redis}#undef AE_WRITABLE\n#define AE_WRITABLE 4\n"), "AE_WRITABLE 2"),
        ("timer", format!("#define TIMER_RESULT short\n{redis}"), "return int or long long"),
    ] {
        let complaint = complaint(name, &header).unwrap_or_default();
        assert!(complaint.contains(why), "{name}: {complaint}");
    }
}

#[test]
fn value_that_implies_an_unknown_flag_is_an_error() {
    for (name, value, why) in [
        ("AE_NONE", 16, "AE_NONE to be 0"),
        ("AE_BARRIER", 8, "AE_BARRIER to be 4"),
        ("AE_HIGH_PRIORITY", 16, "AE_HIGH_PRIORITY to be 8"),
        ("AE_ALL_EVENTS", 67, "a kind of event that libae does not know"),
        ("AE_DONT_WAIT", 64, "a flag that libae does not know"),
        ("AE_CALL_BEFORE_SLEEP", 16, "a flag that libae does not know"),
        ("AE_CALL_AFTER_SLEEP", 64, "a flag that libae does not know"),
        ("AE_PROTECT_POLL", 64, "a flag that libae does not know"),
    ] {
        let valkey = "#include <tests/c/headers/valkey_qos/ae.h>";
        let header = format!("{valkey}\n#undef {name}\n#define {name} {value}\n");
        let complaint = complaint(name, &header).unwrap_or_default();
        assert!(complaint.contains(why), "{name}: {complaint}");
    }
}
