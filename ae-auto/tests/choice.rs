//! Choosing by name and by `AE_BACKEND`.

use std::io::ErrorKind;

use ae_auto::{ApiState, Auto};

/// One test, because it changes the environment.
#[test]
fn a_name_in_code_beats_the_variable_which_beats_the_default() {
    // SAFETY: this is the only test in its process.
    let set = |value: &str| unsafe { std::env::set_var("AE_BACKEND", value) };
    let best = Auto::named("auto").unwrap().name();
    assert_ne!(best, "select");

    set("");
    assert_eq!(Auto::create().unwrap().name(), best);
    assert_eq!(Auto::builder().default_name("select").build().unwrap().name(), "select");

    set(" Select ");
    let auto = Auto::builder().default_name(best).build().unwrap();
    assert_eq!(auto.name(), "select");
    assert_eq!(auto.passed_over().len(), Auto::names().count() - 1);
    assert!(auto.passed_over().iter().all(|p| p.reason() == "AE_BACKEND asks for select"));
    assert_eq!(Auto::named(best).unwrap().name(), best);

    set(&format!("select, {best}"));
    assert_eq!(Auto::create().unwrap().passed_over()[0].reason(), "select is preferred");
    assert_eq!(Auto::named("select,epol").unwrap_err().kind(), ErrorKind::InvalidInput);

    set("epol");
    let unknown = Auto::create().unwrap_err();
    assert_eq!(unknown.kind(), ErrorKind::InvalidInput);
    for word in Auto::names().chain(["AE_BACKEND", "\"epol\"", "auto"]) {
        assert!(unknown.to_string().contains(word), "{unknown}");
    }

    for name in ["epoll", "kqueue", "evport"].into_iter().filter(|&name| name != best) {
        assert_eq!(Auto::named(name).unwrap_err().kind(), ErrorKind::Unsupported);
    }
}
