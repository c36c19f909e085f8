//! The proptest strategies that generate random scripts.

use std::time::Duration;

use ae_core::{Mask, Turn};
use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;

use super::script::{SOCKETS, SocketStep, Step, TIMERS, Then, TimerStep};

/// The maximum nesting depth of handler bodies.
const DEPTH: usize = 3;

pub(super) fn scripts() -> impl Strategy<Value = Vec<Step>> {
    let mut body = Just(Vec::new()).boxed();
    for _ in 0..DEPTH {
        body = vec(step(body), 0..5).boxed();
    }
    vec(step(body), 1..50)
}

fn step(body: BoxedStrategy<Vec<Step>>) -> impl Strategy<Value = Step> {
    let mask = || (0..8_u8).prop_map(Mask::from_bits_truncate);
    let directions = select(&[Mask::READABLE, Mask::WRITABLE, Mask::BOTH][..]);
    let barrier = select(&[Mask::NONE, Mask::NONE, Mask::BARRIER][..]);
    let socket = prop_oneof![
        9 => (directions, barrier, body.clone())
            .prop_map(|(directions, barrier, body)| SocketStep::Handle(directions | barrier, body)),
        4 => Just(SocketStep::Send),
        4 => select(vec![SocketStep::Drain, SocketStep::Fill, SocketStep::MakeRoom]),
        2 => mask().prop_map(SocketStep::Enable),
        2 => mask().prop_map(SocketStep::Disable),
        1 => mask().prop_map(SocketStep::SetInterest),
        2 => Just(SocketStep::Reopen),
        2 => select(vec![SocketStep::HangUp, SocketStep::Close, SocketStep::UseOldKey]),
    ];
    let then = prop_oneof![
        Just(Then::Stop),
        delay().prop_map(Then::AfterReturn),
        delay().prop_map(Then::AfterDeadline),
    ];
    let timer = prop_oneof![
        2 => (delay(), then, body).prop_map(|(delay, then, body)| TimerStep::Add(delay, then, body)),
        1 => Just(TimerStep::Cancel),
        1 => delay().prop_map(TimerStep::Reset),
    ];
    let flags = prop_oneof![
        Just(Turn::ALL_EVENTS | Turn::DONT_WAIT),
        Just(Turn::ALL_EVENTS),
        (0..8_u8).prop_map(Turn::from_bits_truncate),
    ];
    prop_oneof![
        24 => flags.prop_map(Step::Turn),
        56 => (0..SOCKETS, socket).prop_map(|(name, step)| Step::Socket(name, step)),
        14 => (0..TIMERS, timer).prop_map(|(name, step)| Step::Timer(name, step)),
        3 => delay().prop_map(Step::Advance),
        2 => proptest::option::of((0..SOCKETS, 0..2_usize)).prop_map(Step::Resize),
        1 => any::<bool>().prop_map(Step::DontWait),
    ]
}

/// Picks from few delays, so that deadlines often tie. The last exceeds the longest wait of a poll.
fn delay() -> impl Strategy<Value = Duration> {
    const MICROS: &[u64] = &[0, 0, 1, 1000, 1000, 2000, 100_000, 5_000_000, 100_000_000_000];
    select(MICROS).prop_map(Duration::from_micros)
}
