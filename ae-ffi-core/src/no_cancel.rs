//! Takes the place of `cancel.rs` on systems where libae does not handle thread cancellation.

use crate::gate::Gate;

pub(crate) fn cancellable<T>(_gate: Option<&Gate>, body: impl FnOnce() -> T) -> T {
    body()
}

pub(crate) fn cancellable_callback<T>(callback: impl FnOnce() -> T) -> T {
    callback()
}
