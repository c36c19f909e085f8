//! A worker process: it runs episodes until the time is up, with a watchdog and a check for leaks.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, panic, thread};

use ae_core::ApiState;

use crate::options::Options;
use crate::server::Layer;
use crate::{counts, episode, leaks};

/// An episode takes about a second, so one that takes this long has hung even on a loaded machine.
const HANG_SECONDS: u32 = 60;
/// The pause between episodes. It bounds CPU use and the number of ports in `TIME_WAIT`.
const EPISODE_PAUSE: Duration = Duration::from_millis(250);
/// How long a run may continue past `--seconds`, in order to exercise each kind of download.
const OVERTIME: Duration = Duration::from_secs(60);

/// The seed of the episode under way.
static SEED: AtomicU64 = AtomicU64::new(0);

/// Runs episodes on the backends that `backend` makes from a name, and prints their counts.
pub fn work<B: ApiState>(
    options: &Options,
    backend: impl Fn(&str) -> io::Result<B>,
) -> anyhow::Result<()> {
    let (Some(layer), Some(name), Some(seed)) = (options.worker, &options.backend, options.seed)
    else {
        anyhow::bail!("this is a worker: start it with `cargo xtask stress`");
    };
    let end = Instant::now() + Duration::from_secs(options.seconds.into());
    SEED.store(seed, Relaxed);
    exit_on_panic(name.to_owned(), layer);
    thread::spawn(watchdog);
    let run_episode = |seed, every_fault| {
        SEED.store(seed, Relaxed);
        let before = (leaks::descriptors(), leaks::mapped_rings());
        backend(name)
            .and_then(|b| episode::run(b, layer, seed, every_fault))
            .expect("a call failed");
        assert_eq!((leaks::descriptors(), leaks::mapped_rings()), before, "(descriptors, rings)");
        counts::EPISODES.add(1);
        thread::sleep(EPISODE_PAUSE);
    };

    // A warm-up episode with every fault allocates whatever lasts as long as the process, such as
    // the registry of signal handlers, so that the heap check does not take it for a leak.
    run_episode(seed, true);
    let mut heap = leaks::heap_bytes();
    for index in 0.. {
        run_episode(seed.wrapping_add(index), false);
        heap = expect_heap(heap);
        if Instant::now() < end {
            continue;
        }
        // A short run on a loaded machine may need more episodes to exercise each kind of download.
        let Some(label) = counts::missing_download().filter(|_| layer == Layer::Net) else { break };
        assert!(end.elapsed() < OVERTIME, "no download was counted under \"{label}\"");
    }
    println!("{}", counts::to_line());
    Ok(())
}

/// Waits for the heap to come back to `most` bytes, and returns its size. The threads of a pool
/// outlive their loop, and on a loaded machine they may not yet have freed what they share.
fn expect_heap(most: usize) -> usize {
    for _ in 0..40 {
        if leaks::heap_bytes() > most {
            thread::sleep(EPISODE_PAUSE);
        }
    }
    let heap = leaks::heap_bytes();
    assert!(heap <= most, "the heap grew from {most} to {heap} bytes");
    heap
}

/// Makes a panic on any thread end the worker. Planned panics use `resume_unwind`, which bypasses
/// the panic hook, so every panic that reaches the hook is a failure.
fn exit_on_panic(name: String, layer: Layer) {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        print(info);
        let (layer, seed) = (layer.name(), SEED.load(Relaxed));
        eprintln!(
            "{name} {layer} FAILED. Repeat: cargo xtask stress --backend {name} --seed {seed}"
        );
        crate::fork::exit(1);
    }));
}

fn watchdog() {
    let (mut seed, mut seconds) = (SEED.load(Relaxed), 0);
    while seconds < HANG_SECONDS {
        thread::sleep(Duration::from_secs(1));
        let now = SEED.load(Relaxed);
        (seed, seconds) = (now, if now == seed { seconds + 1 } else { 0 });
    }
    panic!("the episode has hung for {HANG_SECONDS} s");
}
