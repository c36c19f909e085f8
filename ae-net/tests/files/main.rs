//! Runs the `files` example as a program, on each backend, and talks to it over loopback.

mod confinement;
mod connections;
mod curl;
mod harness;
mod requests;
mod syntax;
mod tls;
