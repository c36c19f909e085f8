//! Seeded mixes of spawning, cancelling and turning, while tasks finish on other threads.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use ae_task::{Tasks, sleep};

use crate::support::*;

suite!(each_task_is_either_delivered_once_or_cancelled);

fn each_task_is_either_delivered_once_or_cancelled(mut el: Loop) {
    for seed in 0..20 {
        play(&mut el, seed);
    }
}

fn play(el: &mut Loop, seed: u64) {
    let mut state = seed;
    let mut below = |bound: usize| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        (state >> 33) as usize % bound
    };
    let token = Arc::new(());
    let (mut ids, mut pending) = (Vec::new(), BTreeSet::new());
    let settle = |pending: &mut BTreeSet<usize>, log: Log| {
        for line in log {
            let number = line[1..line.find(',').unwrap()].parse().unwrap();
            assert!(pending.remove(&number), "seed {seed}: {number} was cancelled or came twice");
        }
    };
    for _ in 0..600 {
        let (result, pause) = ((ids.len(), token.clone()), Duration::from_micros(below(60) as u64));
        let spawned = match below(16) {
            0..3 => el.spawn_blocking(|| result, note),
            3..5 => el.spawn_blocking(move || (thread::sleep(pause), result).1, note),
            5 => el.spawn(async move { (sleep(pause).await, result).1 }, note),
            6 => {
                let (sender, receiver) = async_channel::bounded(1);
                el.spawn_blocking(move || _ = sender.send_blocking(result), |_, _, _| {}).unwrap();
                el.spawn(async move { receiver.recv().await.unwrap() }, note)
            }
            7..11 if !ids.is_empty() => {
                let number = ids.len() - 1 - below(ids.len().min(6));
                let cancelled = el.cancel_task(ids[number]).is_ok();
                assert_eq!(cancelled, pending.remove(&number), "seed {seed}: task {number}");
                continue;
            }
            11 => {
                el.set_max_threads(1 + below(5)).unwrap();
                el.set_thread_idle_timeout(pause);
                continue;
            }
            12 => {
                thread::sleep(pause);
                continue;
            }
            _ => {
                settle(&mut pending, step(el));
                continue;
            }
        };
        pending.insert(ids.len());
        ids.push(spawned.unwrap());
    }
    settle(&mut pending, run(el));
    assert!(pending.is_empty(), "seed {seed}: {pending:?} were lost");
    wait_until(|| Arc::strong_count(&token) == 1);
}
