//! Fails each system call in turn, with seccomp user notification. The scenario's thread blocks in
//! each call until the test's thread either lets the call proceed or, once per run, fails it.

use std::os::fd::{AsRawFd, FromRawFd, OwnedFd};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, mem, panic, thread};

use ae_core::ApiState;
#[cfg(target_pointer_width = "64")]
pub use libc::SYS_mmap as SYS_MMAP;
#[cfg(target_pointer_width = "32")]
pub use libc::SYS_mmap2 as SYS_MMAP;
use libc::c_long;

use super::plan::Plan;
use super::{count_descriptors, scenario};
use crate::seccomp::{alone, install};
use crate::{skip, skip_refused, test_name};

const NOTIF_RECV: u32 = 0xc050_2100;
const NOTIF_SEND: u32 = 0xc018_2101;
const NOTIF_SET_FLAGS: u32 = 0x4008_2104;
/// `SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV`, from Linux 5.19. Without this flag, io_uring's task
/// work could interrupt a call while its notification is being answered.
const WAIT_KILLABLE_RECV: libc::c_ulong = 1 << 5;

/// System calls that are never failed: those of the allocator and of threads, those of a wait for
/// locked memory, and those that cannot fail or that take effect even when they do.
const NEVER_FAILED: &[c_long] = &[
    libc::SYS_brk,
    libc::SYS_madvise,
    libc::SYS_mprotect,
    libc::SYS_mremap,
    libc::SYS_munmap,
    libc::SYS_futex,
    libc::SYS_exit,
    libc::SYS_prlimit64,
    libc::SYS_clock_nanosleep,
    libc::SYS_clock_gettime,
    libc::SYS_getpid,
    libc::SYS_close,
];

const WAITS: &[c_long] = &[
    #[cfg(any(target_arch = "x86_64", target_arch = "x86", target_arch = "arm"))]
    libc::SYS_epoll_wait,
    libc::SYS_epoll_pwait,
    libc::SYS_epoll_pwait2,
    libc::SYS_io_uring_enter,
    libc::SYS_ppoll,
    libc::SYS_pselect6,
];

/// Installs a filter that gives `action` to all of this thread's calls except `NEVER_FAILED`.
/// Returns the descriptor on which the filter's notifications arrive.
fn install_listener(action: u32) -> io::Result<OwnedFd> {
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | WAIT_KILLABLE_RECV;
    let fd = install(NEVER_FAILED, libc::SECCOMP_RET_ALLOW, action, flags)?;
    // SAFETY: with `SECCOMP_FILTER_FLAG_NEW_LISTENER`, the result is a new descriptor that nothing
    // else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Answers notifications until the filtered thread has ended. Returns the number of the system call
/// that was failed, if any.
fn answer_notifications(calls: &OwnedFd, plan: &Plan) -> Option<c_long> {
    let (fd, start, mut failed) = (calls.as_raw_fd(), Instant::now(), None);
    // Ask for synchronous wake-ups, with which Linux 6.6 switches straight between the two threads.
    // Older kernels refuse the request, which only makes the test slower.
    // SAFETY: `NOTIF_SET_FLAGS` takes an integer, not a pointer.
    unsafe { libc::ioctl(fd, NOTIF_SET_FLAGS as _, 1_usize) };
    loop {
        assert!(start.elapsed() < Duration::from_secs(60), "hung after {failed:?}; {plan:?}");
        let mut request = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: `request` is a valid `pollfd`, and the count is 1.
        unsafe { libc::poll(&mut request, 1, 1000) };
        if request.revents & libc::POLLHUP != 0 {
            return failed;
        }
        // SAFETY: `seccomp_notif` holds only integers. The kernel requires them to be zero.
        let mut call: libc::seccomp_notif = unsafe { mem::zeroed() };
        // SAFETY: `NOTIF_RECV` writes a `seccomp_notif`, which `call` is.
        if request.revents == 0 || unsafe { libc::ioctl(fd, NOTIF_RECV as _, &mut call) } < 0 {
            continue;
        }
        let number = c_long::from(call.data.nr);
        let allocates = number == SYS_MMAP && call.data.args[3] as i32 & libc::MAP_ANONYMOUS != 0;
        let errno = if allocates { None } else { plan.verdict(WAITS.contains(&number)) };
        failed = failed.or(errno.map(|_| number));
        let flags = if errno.is_some() { 0 } else { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as _ };
        let reply =
            libc::seccomp_notif_resp { id: call.id, val: 0, error: -errno.unwrap_or(0), flags };
        // SAFETY: `NOTIF_SEND` reads a `seccomp_notif_resp`, which `reply` is.
        assert_eq!(unsafe { libc::ioctl(fd, NOTIF_SEND as _, &reply) }, 0);
    }
}

/// Fails each system call of a real backend in turn. The `expected` calls have to be among them.
pub fn fail_each_system_call<B: ApiState>(create: fn() -> io::Result<B>, expected: &[c_long]) {
    let _alone = alone();
    ae_testkit::__private::forgo_scarce_locked_memory();
    if let Err(error) = create() {
        return skip_refused(&test_name(), error);
    }
    // Probe for kernel support with a filter that allows every call, since no thread would answer
    // its notifications.
    let probe = || install_listener(libc::SECCOMP_RET_ALLOW).map(drop);
    if let Err(error) = thread::spawn(probe).join().unwrap() {
        return skip(
            &test_name(),
            format!("seccomp cannot hand calls over, as Linux 5.19 can: {error}"),
        );
    }
    let (before, mut failed) = (count_descriptors(), Vec::new());
    Plan::each(|plan| {
        let (plan, (sender, receiver)) = (Arc::new(plan), mpsc::sync_channel(1));
        let shared = Arc::clone(&plan);
        let scenario_thread = thread::spawn(move || {
            sender.send(install_listener(libc::SECCOMP_RET_USER_NOTIF).unwrap()).unwrap();
            scenario::run(&shared, create);
        });
        let call = answer_notifications(&receiver.recv().unwrap(), &plan);
        if let Err(payload) = scenario_thread.join() {
            println!("the system call that failed was {call:?}");
            panic::resume_unwind(payload);
        }
        assert_eq!(count_descriptors(), before, "a leak after {call:?}; {plan:?}");
        failed.extend(call);
        call.is_some()
    });
    assert!(expected.iter().all(|call| failed.contains(call)), "{expected:?} in {failed:?}");
}
