//! The conformance suite, on whatever is best here.

use ae_auto::Auto;

ae_testkit::conformance!(Auto);
