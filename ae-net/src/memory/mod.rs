//! The buffers for input and output. Their memory comes from one pool per loop, and an empty buffer
//! or queue holds none.

mod block;
mod buffer;
mod meter;
mod pool;
mod queue;
mod segment;

pub(crate) use block::Block;
pub(crate) use buffer::Buffer;
pub(crate) use meter::Charge;
pub(crate) use pool::Pool;
pub(crate) use queue::Queue;
#[cfg(target_os = "linux")]
pub(crate) use segment::PipePermit;
pub(crate) use segment::{MIN_LEND_LEN, Pipe, Segment};
