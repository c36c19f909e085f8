//! A filter that changes no byte, but holds some back in both directions as TLS does. The variant
//! `filtered` runs the whole suite through it.

use std::collections::VecDeque;
use std::io::{self, IoSlice, Read, Write};
use std::sync::atomic::{AtomicBool, Ordering};

use ae_net::Filter;

use crate::rig::Service;

/// Each test has a process of its own.
pub(crate) static IS_ON: AtomicBool = AtomicBool::new(false);

pub(crate) fn if_on(service: Service) -> Service {
    match IS_ON.load(Ordering::Relaxed) {
        true => service.filter(|_| Ok(Buffering::default())),
        false => service,
    }
}

#[derive(Default)]
struct Buffering {
    input: VecDeque<u8>,
    output: VecDeque<u8>,
}

impl Filter for Buffering {
    fn read(&mut self, socket: &mut dyn Read, plain: &mut [u8]) -> io::Result<usize> {
        if self.input.is_empty() {
            let mut record = [0; 10_007];
            let count = socket.read(&mut record)?;
            self.input.extend(&record[..count]);
        }
        self.input.read(plain)
    }

    fn write(&mut self, plain: &[IoSlice<'_>]) -> io::Result<usize> {
        assert!(self.output.is_empty() && plain.iter().all(|slice| !slice.is_empty()));
        self.output.write_vectored(plain)
    }

    fn has_output(&self) -> bool {
        !self.output.is_empty()
    }

    fn flush(&mut self, socket: &mut dyn Write) -> io::Result<()> {
        while self.has_output() {
            let count = socket.write(self.output.as_slices().0)?;
            self.output.drain(..count);
        }
        Ok(())
    }
}
