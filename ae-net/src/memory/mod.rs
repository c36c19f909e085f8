//! The buffers for input and output. Their memory comes from one pool per loop, and an empty buffer
//! or queue holds none.

mod block;
mod buffer;
mod pool;
mod queue;
mod segment;

pub(crate) use block::Block;
pub(crate) use buffer::Buffer;
pub(crate) use pool::Pool;
pub(crate) use queue::Queue;
pub(crate) use segment::{MIN_LEND_LEN, Pipe, Segment};
