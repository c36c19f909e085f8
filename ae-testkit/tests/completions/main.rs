//! The checks of completion I/O, on a reference implementation and on broken ones.

#[path = "../../examples/poll/backend.rs"]
mod backend;
mod broken;
mod reference;

use ae_core::ApiState;
use ae_testkit::{Check, Outcome};
use reference::Reference;

ae_testkit::completions_conformance!(sound, Reference::create);
ae_testkit::completions_conformance!(with_defaults, || {
    Ok(broken::Broken::new(broken::Flaw::OnlyDefaults))
});

#[test]
fn a_backend_without_completions_passes_none_of_them() {
    assert!(Check::all().all(|check| !check.name().starts_with("completions::")));
    let check = Check::named("completions::input_arrives_whole_and_in_order").unwrap();
    let outcome = check.run(backend::Poll::create);
    assert!(matches!(&outcome, Outcome::Skipped(why) if why.contains("offers no")), "{outcome:?}");
}
