//! The worker that `cargo xtask stress` starts for the backend on the model of a BSD kernel.

#[cfg(target_os = "linux")]
#[allow(dead_code, reason = "the model has more systems than are used here")]
#[path = "../tests/model/mod.rs"]
mod model;

#[cfg(target_os = "linux")]
fn main() -> Result<(), Box<dyn std::error::Error>> {
    Ok(stress::work(&stress::Options::of_this_process(), |_| model::on(model::System::FreeBsd))?)
}

#[cfg(not(target_os = "linux"))]
fn main() -> Result<(), &'static str> {
    Err("the model of kqueue runs only on Linux")
}
