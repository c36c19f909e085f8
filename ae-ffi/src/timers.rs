//! Time events and their finalizers.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::ffi::{c_int, c_longlong, c_void};
use std::rc::Rc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use ae_auto::{Next, TimerId};

use crate::handle::{aeEventLoop, enter};
use crate::{AE_ERR, AE_OK, Errno, Loop, Program};

const AE_NOMORE: c_int = -1;

/// A time handler. It returns the milliseconds until its next call, or `AE_NOMORE`.
pub type aeTimeProc = unsafe extern "C" fn(*mut aeEventLoop, c_longlong, *mut c_void) -> c_int;
/// Runs once, after its timer has ended.
pub type aeEventFinalizerProc = unsafe extern "C" fn(*mut aeEventLoop, *mut c_void);

type Finalizers = Rc<RefCell<VecDeque<(aeEventFinalizerProc, *mut c_void)>>>;

#[derive(Default)]
pub(crate) struct Timers {
    keys: HashMap<c_longlong, TimerId>,
    /// Those whose timers have ended.
    finalizers: Finalizers,
    /// The loop is being deleted, and takes no more timers.
    ending: bool,
}

/// What the core's closure owns. The core drops it once the timer has ended and is not running. A
/// finalizer may call the loop, so that only queues it.
struct Timer {
    id: c_longlong,
    handler: aeTimeProc,
    client_data: *mut c_void,
    finalizer: Option<(aeEventFinalizerProc, Finalizers)>,
}

impl Timer {
    fn call(&self, el: &mut Loop, program: &mut Program) -> Next {
        // SAFETY: the program registered this function with this data.
        match program.call_c(el, |el| unsafe { (self.handler)(el, self.id, self.client_data) }) {
            AE_NOMORE => {
                program.timers.keys.remove(&self.id);
                Next::Stop
            }
            milliseconds => Next::After(delay(milliseconds.into())),
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        if let Some((finalizer, queue)) = &self.finalizer {
            queue.borrow_mut().push_back((*finalizer, self.client_data));
        }
    }
}

fn delay(milliseconds: c_longlong) -> Duration {
    Duration::from_millis(milliseconds.max(0) as u64)
}

pub(crate) fn run_finalizers(el: &mut Loop, program: &mut Program) {
    let next = |program: &Program| program.timers.finalizers.borrow_mut().pop_front();
    while let Some((finalizer, client_data)) = next(program) {
        // SAFETY: the program registered this function with this data.
        program.call_c(el, |el| unsafe { finalizer(el, client_data) });
    }
}

/// Ends every timer, oldest first, and runs the finalizers.
pub(crate) fn end_all(el: &mut Loop, program: &mut Program) {
    program.timers.ending = true;
    let mut timers: Vec<_> = program.timers.keys.drain().collect();
    timers.sort_unstable_by_key(|&(id, _)| id);
    for (_, key) in timers {
        _ = el.cancel_timer(key);
    }
    run_finalizers(el, program);
}

/// Sets a timer, and returns its id. Ids start at zero and only increase.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeCreateTimeEvent(
    handle: *mut aeEventLoop,
    milliseconds: c_longlong,
    handler: Option<aeTimeProc>,
    client_data: *mut c_void,
    finalizer: Option<aeEventFinalizerProc>,
) -> c_longlong {
    let body = |el: &mut Loop, program: &mut Program| {
        let handler = handler.filter(|_| !program.timers.ending).ok_or(Errno(libc::EINVAL))?;
        let id = program.handle().next_timer_id.fetch_add(1, Relaxed);
        let finalizer = finalizer.map(|f| (f, Rc::clone(&program.timers.finalizers)));
        let timer = Timer { id, handler, client_data, finalizer };
        let key = el.add_timer(delay(milliseconds), move |el, program, _| timer.call(el, program));
        program.timers.keys.insert(id, key);
        Ok(id)
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, AE_ERR.into(), body) }
}

/// Ends a timer. Its finalizer runs later, before the loop next sleeps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn aeDeleteTimeEvent(handle: *mut aeEventLoop, id: c_longlong) -> c_int {
    let body = |el: &mut Loop, program: &mut Program| match program.timers.keys.remove(&id) {
        Some(key) => Ok(el.cancel_timer(key).map(|()| AE_OK)?),
        None => Ok(AE_ERR),
    };
    // SAFETY: by the caller's promise.
    unsafe { enter(handle, AE_ERR, body) }
}
