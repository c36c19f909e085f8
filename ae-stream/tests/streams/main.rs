//! Streams on real sockets and every backend, and on the simulated network.

macro_rules! suite {
    ($($test:ident),* $(,)?) => {
        test_support::suite!(crate::support::run_alone: $($test),*);
    };
}

mod ending;
mod flow;
mod opening;
mod support;

#[test]
fn random_futures_keep_the_rules_on_the_simulated_network() {
    for seed in 0..200 {
        assert_eq!(simulate::run_streams(seed), None, "seed {seed}");
    }
}
