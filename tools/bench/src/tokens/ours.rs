//! Tokens on ae, through its ordinary safe calls.

use ae_core::{ApiState, ErrorKind, EventLoop, Mask, Turn};
use anyhow::Result;

use super::ring::{Ring, Workload};
use crate::case::skip;

const LIVE: &str = "the key is live and has both handlers";

pub(super) fn serve<B: ApiState>(ring: &'static Ring) -> Result<()> {
    let mut el = EventLoop::<(), B>::new().map_err(skip)?;
    for node in &ring.nodes {
        let io = el.add(node.fd).map_err(|refusal| match ae_core::Error::from(refusal) {
            error if error.kind() == ErrorKind::OutOfRange => skip(error),
            error => error.into(),
        })?;
        match ring.shape.workload {
            Workload::Chain => el.on_readable(io, move |_, _, _| {
                ring.take(node);
                ring.give(node);
            })?,
            Workload::Toggle => {
                el.on_readable(io, move |el, _, event| {
                    ring.take(node);
                    el.enable(event.io(), Mask::WRITABLE).expect(LIVE);
                })?;
                el.on_writable(io, move |el, _, event| {
                    ring.give(node);
                    el.disable(event.io(), Mask::WRITABLE).expect(LIVE);
                })?;
            }
            Workload::Flip => {
                el.on_readable(io, move |el, _, event| {
                    ring.take(node);
                    el.set_interest(event.io(), Mask::WRITABLE).expect(LIVE);
                })?;
                el.on_writable(io, move |el, _, event| {
                    ring.give(node);
                    el.set_interest(event.io(), Mask::READABLE).expect(LIVE);
                })?;
            }
        }
        el.set_interest(io, Mask::READABLE)?;
    }
    ring.serve(|| {
        while ring.is_busy() {
            el.turn(&mut (), Turn::FULL)?;
        }
        Ok(())
    })
}
