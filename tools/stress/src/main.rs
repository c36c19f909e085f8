//! The supervisor of the stress run, and the worker for the backends that this system has.

use stress::Options;

fn main() -> anyhow::Result<()> {
    let options = Options::of_this_process();
    match options.is_worker() {
        true => stress::work(&options, ae_auto::Auto::named),
        false => stress::supervise(&options),
    }
}
