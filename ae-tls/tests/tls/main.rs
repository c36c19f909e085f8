//! The rules of connections over TLS, judged by a peer that does not use the loop.

/// Makes a test of each function on each backend. `runner` is the function of `rig` that calls it.
macro_rules! suite {
    ($runner:ident: $($test:ident),* $(,)?) => { test_support::suite!(crate::rig::$runner: $($test),*); };
}

mod alerts;
mod closing;
mod configs;
mod examples;
mod failing;
mod flow;
mod handshake;
mod identity;
mod openssl;
mod peer;
mod relay;
mod rig;
mod smtp;
mod starting;
mod stopping;

#[test]
fn the_rules_hold_in_random_orders() {
    simulate::check(simulate::Layer::Tls, 300);
}
