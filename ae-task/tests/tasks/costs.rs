//! What a wake may cost, and how soon it is served.

use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use ae_task::Tasks;
use ae_testkit::CountingAllocator;

use crate::support::*;

suite!(a_wake_allocates_nothing, a_handlers_wake_is_served_in_its_turn);
#[cfg(target_os = "linux")]
suite!(a_loop_that_is_awake_needs_no_system_call);

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::new();

fn a_wake_allocates_nothing(mut el: Loop) {
    let (report, wakers) = std::sync::mpsc::channel();
    for _ in 0..1000 {
        let report = report.clone();
        let future = poll_fn(move |context| {
            report.send(context.waker().clone()).unwrap();
            Poll::<()>::Pending
        });
        el.spawn(future, never).unwrap();
    }
    step(&mut el);
    let (wakers, before) = (Vec::from_iter(wakers.try_iter()), CountingAllocator::allocations());
    wakers.iter().for_each(|waker| waker.wake_by_ref());
    assert_eq!((wakers.len(), CountingAllocator::allocations()), (1000, before));
}

fn a_handlers_wake_is_served_in_its_turn(mut el: Loop) {
    let (sender, receiver) = async_channel::unbounded();
    el.spawn(async move { receiver.recv().await }, note).unwrap();
    step(&mut el);
    el.call_after(Duration::ZERO, move |_, _| sender.try_send(7).unwrap());
    assert_eq!(step(&mut el), ["Ok(7)"]);
}

/// The filter ends the process at the first read or write of either thread.
#[cfg(target_os = "linux")]
fn a_loop_that_is_awake_needs_no_system_call(first: Loop) {
    let backend = first.backend_name();
    let test = move || {
        let mut el = Loop::with_backend(ae_auto::Auto::named(backend).unwrap());
        let ((sender, receiver), handle) = (async_channel::unbounded(), el.handle().unwrap());
        let channel = el.channel(1, |_, log, ()| log.push("sent".into())).unwrap();
        let future = async move { [receiver.recv().await, receiver.recv().await].len() };
        el.spawn(future, note).unwrap();
        step(&mut el);
        let (kill, allow) = (libc::SECCOMP_RET_KILL_PROCESS, libc::SECCOMP_RET_ALLOW);
        test_support::seccomp::install(&[libc::SYS_read, libc::SYS_write], kill, allow, 0).unwrap();
        sender.try_send(()).unwrap();
        let remote = move || {
            sender.try_send(()).unwrap();
            handle.post(|_, log| log.push("posted".into())).unwrap();
            channel.send(()).unwrap();
        };
        std::thread::spawn(remote).join().unwrap();
        run(&mut el)
    };
    assert_eq!(std::thread::spawn(test).join().unwrap(), ["posted", "sent", "2"]);
}
