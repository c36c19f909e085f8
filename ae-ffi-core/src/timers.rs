//! Time events and their finalizers.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::ffi::{c_int, c_longlong, c_void};
use std::rc::Rc;
use std::time::Duration;

use ae_core::{Next, TimerId};

use crate::handle::{enter, libae_loop};
use crate::timer_keys::TimerKeys;
use crate::{AE_ERR, AE_OK, Errno, Loop, Program, libae_time_proc};

const AE_NOMORE: c_longlong = -1;

/// A finalizer, which runs once after its timer has ended. Its arguments are the program's loop and
/// the client data.
pub type libae_finalizer_proc = unsafe extern "C" fn(*mut c_void, *mut c_void);

type Finalizers = Rc<RefCell<VecDeque<(libae_finalizer_proc, *mut c_void)>>>;

#[derive(Default)]
pub(crate) struct Timers {
    keys: TimerKeys<TimerId>,
    /// The finalizers of timers that have ended.
    finalizers: Finalizers,
    /// Whether the loop is being deleted, and so refuses new timers.
    is_deleting_loop: bool,
}

/// What a timer's closure captures. `ae-core` stores these three words without an allocation.
struct Timer {
    id: c_longlong,
    handler: libae_time_proc,
    client_data: *mut c_void,
}

impl Timer {
    fn call(&self, el: &mut Loop, program: &mut Program) -> Next {
        let call_timer = program.host.call_timer;
        // SAFETY: the program registered this callback together with this client data.
        let call = |user| unsafe { call_timer(user, self.handler, self.id, self.client_data) };
        match program.call_c(el, call) {
            AE_NOMORE => {
                program.timers.keys.remove(self.id);
                Next::Stop
            }
            milliseconds => Next::After(delay(milliseconds)),
        }
    }
}

/// A timer that has a finalizer. `ae-core` drops the timer once it has ended and is not running.
/// The drop only queues the finalizer, because a finalizer may call the loop.
struct TimerWithFinalizer {
    timer: Timer,
    finalizer: libae_finalizer_proc,
    queue: Finalizers,
}

impl TimerWithFinalizer {
    fn call(&self, el: &mut Loop, program: &mut Program) -> Next {
        self.timer.call(el, program)
    }
}

impl Drop for TimerWithFinalizer {
    fn drop(&mut self) {
        self.queue.borrow_mut().push_back((self.finalizer, self.timer.client_data));
    }
}

fn delay(milliseconds: c_longlong) -> Duration {
    Duration::from_millis(milliseconds.max(0) as u64)
}

pub(crate) fn run_finalizers(el: &mut Loop, program: &mut Program) {
    let next = |program: &Program| program.timers.finalizers.borrow_mut().pop_front();
    while let Some((finalizer, client_data)) = next(program) {
        // SAFETY: the program registered this callback together with this client data.
        program.call_c(el, |el| unsafe { finalizer(el, client_data) });
    }
}

/// Ends every timer, oldest first, and runs the finalizers.
pub(crate) fn end_all(el: &mut Loop, program: &mut Program) {
    program.timers.is_deleting_loop = true;
    for key in program.timers.keys.take_all() {
        _ = el.cancel_timer(key);
    }
    run_finalizers(el, program);
}

/// Sets a timer, and returns its id. The handler returns the next delay in milliseconds, or -1 to
/// end the timer.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_add_timer(
    handle: *mut libae_loop,
    milliseconds: c_longlong,
    handler: Option<libae_time_proc>,
    client_data: *mut c_void,
    finalizer: Option<libae_finalizer_proc>,
) -> c_longlong {
    let body = |el: &mut Loop, program: &mut Program| {
        let handler =
            handler.filter(|_| !program.timers.is_deleting_loop).ok_or(Errno(libc::EINVAL))?;
        let id = program.host.take_timer_id();
        let (timer, delay) = (Timer { id, handler, client_data }, delay(milliseconds));
        let key = match finalizer {
            None => el.add_timer(delay, move |el, program, _| timer.call(el, program)),
            Some(finalizer) => {
                let queue = Rc::clone(&program.timers.finalizers);
                let timer = TimerWithFinalizer { timer, finalizer, queue };
                el.add_timer(delay, move |el, program, _| timer.call(el, program))
            }
        };
        program.timers.keys.insert(id, key);
        Ok(id)
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, AE_ERR.into(), body) }
}

/// Ends a timer. Its finalizer runs later, before the loop next sleeps.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn libae_delete_timer(handle: *mut libae_loop, id: c_longlong) -> c_int {
    let body = |el: &mut Loop, program: &mut Program| match program.timers.keys.remove(id) {
        Some(key) => Ok(el.cancel_timer(key).map(|()| AE_OK)?),
        None => Ok(AE_ERR),
    };
    // SAFETY: the caller promises that `handle` is null or a live loop.
    unsafe { enter(handle, AE_ERR, body) }
}
