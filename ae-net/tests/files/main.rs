//! Runs the `files` example as a program, on each backend, and talks to it over loopback.

#[path = "../support/certificates.rs"]
mod certificates;
mod confinement;
mod connections;
mod curl;
#[path = "../support/example.rs"]
mod example;
mod harness;
#[path = "../support/program.rs"]
mod program;
mod requests;
#[path = "../support/skip.rs"]
mod skip;
mod tls;
