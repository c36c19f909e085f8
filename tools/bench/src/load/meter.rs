//! The figures by which servers are judged.

use std::time::{Duration, Instant};

use anyhow::Result;

use crate::case::{Better, Case};
use crate::usage::cpu_time;

/// The server's processor time for a message, in user space and in the kernel.
pub(crate) const CPU: &str = "server CPU";
/// The load may set it as much as the server does.
pub(crate) const RATE: &str = "rate";

/// Adds the metrics that [`measure`] gives.
pub(crate) fn metrics(case: Case) -> Case {
    let case = case.metric(CPU, "µs/message", Better::Lower);
    case.metric(RATE, "messages/s", Better::Higher).metric(
        "with the load's CPU",
        "µs/message",
        Better::Lower,
    )
}

/// Measures `pass`, which exchanges so many `messages` with the process `server`.
pub(crate) fn measure(
    server: u32,
    messages: usize,
    pass: impl FnOnce() -> Result<()>,
) -> Result<Vec<f64>> {
    let cpu_times = || {
        let_the_server_sleep();
        anyhow::Ok([cpu_time(server)?, cpu_time(std::process::id())?])
    };
    let (before, began) = (cpu_times()?, Instant::now());
    pass()?;
    let rate = messages as f64 / began.elapsed().as_secs_f64();
    let after = cpu_times()?;
    let [server, load] = [0, 1].map(|who| (after[who] - before[who]) / 1e3 / messages as f64);
    Ok(vec![server, rate, server + load])
}

/// The time of a process that is running on another processor is only as fresh as the last tick.
pub(crate) fn let_the_server_sleep() {
    std::thread::sleep(Duration::from_micros(300));
}
