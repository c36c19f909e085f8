//! What the tests share. Nothing here has a time limit, because each process has one.

use std::cell::RefCell;
use std::fmt::Debug;
use std::sync::{Arc, mpsc};
use std::task::Poll;
use std::time::Duration;
use std::{future, thread};

use ae_auto::{Auto, Turn};
use ae_task::{TaskError, TaskId, Tasks};

pub(crate) type Log = Vec<String>;
pub(crate) type Loop = ae_auto::EventLoop<Log>;

/// A callback that notes its result.
pub(crate) fn note<T: Debug>(_: &mut Loop, log: &mut Log, result: Result<T, TaskError>) {
    log.push(match result {
        Ok(value) => format!("{value:?}"),
        Err(error) if error.is_lost_in_fork() => "lost".into(),
        Err(error) => error.to_string(),
    });
}

pub(crate) fn never<T>(_: &mut Loop, _: &mut Log, _: Result<T, TaskError>) {
    panic!("a callback was called that should have been dropped");
}

pub(crate) fn run(el: &mut Loop) -> Log {
    let mut log = Log::new();
    el.run_until_idle(&mut log).unwrap();
    log
}

/// One turn that does not sleep.
pub(crate) fn step(el: &mut Loop) -> Log {
    let mut log = Log::new();
    el.turn(&mut log, Turn::FULL | Turn::DONT_WAIT).unwrap();
    log
}

pub(crate) fn another(el: &Loop) -> Loop {
    Loop::with_backend(Auto::named(el.backend_name()).unwrap())
}

pub(crate) fn wait_until(mut condition: impl FnMut() -> bool) {
    while !condition() {
        thread::sleep(Duration::from_millis(1));
    }
}

/// Returns once a thread is in work that lasts until the sender is dropped, and then gives `value`.
pub(crate) fn occupy<T: Debug + Send + 'static>(
    el: &mut Loop,
    value: T,
) -> (TaskId, mpsc::Sender<()>) {
    let ((started, has_started), (release, released)) = (mpsc::channel(), mpsc::channel());
    let work = move || {
        started.send(()).unwrap();
        _ = released.recv();
        value
    };
    let id = el.spawn_blocking(work, note).unwrap();
    has_started.recv().unwrap();
    (id, release)
}

/// Has the calling thread hold `token` until it ends.
pub(crate) fn hold_until_exit(token: Arc<()>) {
    thread_local!(static HELD: RefCell<Option<Arc<()>>> = const { RefCell::new(None) });
    HELD.set(Some(token));
}

pub(crate) async fn yield_now() {
    let mut yielded = false;
    future::poll_fn(|context| {
        if std::mem::replace(&mut yielded, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

pub(crate) fn open_descriptors() -> usize {
    // SAFETY: `F_GETFD` only reads, and takes any number. nix takes only an open descriptor.
    (0..1024).filter(|&fd| unsafe { libc::fcntl(fd, libc::F_GETFD) } >= 0).count()
}

pub(crate) struct PanicsOnDrop;

impl Drop for PanicsOnDrop {
    fn drop(&mut self) {
        panic!("in a destructor");
    }
}

/// Runs the test `name` on `backend`, in a process of its own.
pub(crate) fn run_alone(name: &str, backend: &str, test: fn(Loop)) {
    let on_a_loop = |backend| test(Loop::with_backend(backend));
    test_support::in_own_process(name, || test_support::with_backend(name, backend, on_a_loop));
}
