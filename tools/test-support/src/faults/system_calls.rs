//! Fails each system call in turn. The scenario's thread hands its calls to the test's thread,
//! which lets all but one go ahead.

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
use super::{descriptors, scenario};
use crate::seccomp::{alone, install};
use crate::{skip, skip_refused, test_name};

const NOTIF_RECV: u32 = 0xc050_2100;
const NOTIF_SEND: u32 = 0xc018_2101;
const NOTIF_SET_FLAGS: u32 = 0x4008_2104;
/// Since Linux 5.19. Without it, a ring's own work could interrupt a call that is being answered.
const WAIT_KILLABLE_RECV: libc::c_ulong = 1 << 5;

/// The allocator's and the threads' calls, those of a wait for locked memory, and those that cannot
/// fail or take effect regardless.
const SPARED: &[c_long] = &[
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

/// Gives this thread's calls an action. Those that it hands over come to the returned descriptor.
fn hand_over(action: u32) -> io::Result<OwnedFd> {
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | WAIT_KILLABLE_RECV;
    let fd = install(SPARED, libc::SECCOMP_RET_ALLOW, action, flags)?;
    // SAFETY: with that flag the result is a descriptor that nothing else owns.
    Ok(unsafe { OwnedFd::from_raw_fd(fd) })
}

/// Answers calls until their thread has ended, and returns the one that it failed.
fn answer(calls: &OwnedFd, plan: &Plan) -> Option<c_long> {
    let (fd, start, mut failed) = (calls.as_raw_fd(), Instant::now(), None);
    // Linux 6.6 can switch straight between the two threads. Elsewhere this is only slower.
    // SAFETY: this request takes a number.
    unsafe { libc::ioctl(fd, NOTIF_SET_FLAGS as _, 1_usize) };
    loop {
        assert!(start.elapsed() < Duration::from_secs(60), "hung after {failed:?}; {plan:?}");
        let mut request = libc::pollfd { fd, events: libc::POLLIN, revents: 0 };
        // SAFETY: there is one valid entry.
        unsafe { libc::poll(&mut request, 1, 1000) };
        if request.revents & libc::POLLHUP != 0 {
            return failed;
        }
        // SAFETY: it is all integers, and the kernel wants them zero.
        let mut call: libc::seccomp_notif = unsafe { mem::zeroed() };
        // SAFETY: this request fills a `seccomp_notif`.
        if request.revents == 0 || unsafe { libc::ioctl(fd, NOTIF_RECV as _, &mut call) } < 0 {
            continue;
        }
        let number = c_long::from(call.data.nr);
        let allocates = number == SYS_MMAP && call.data.args[3] as i32 & libc::MAP_ANONYMOUS != 0;
        let errno = if allocates { None } else { plan.verdict(WAITS.contains(&number)) };
        failed = failed.or(errno.map(|_| number));
        let flags = if errno.is_some() { 0 } else { libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32 };
        let reply =
            libc::seccomp_notif_resp { id: call.id, val: 0, error: -errno.unwrap_or(0), flags };
        // SAFETY: this request reads a `seccomp_notif_resp`.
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
    // This filter lets every call through, since nobody would answer.
    let probe = || hand_over(libc::SECCOMP_RET_ALLOW).map(drop);
    if let Err(error) = thread::spawn(probe).join().unwrap() {
        return skip(
            &test_name(),
            format!("seccomp cannot hand calls over, as Linux 5.19 can: {error}"),
        );
    }
    let (before, mut failed) = (descriptors(), Vec::new());
    Plan::each(|plan| {
        let (plan, (sender, receiver)) = (Arc::new(plan), mpsc::sync_channel(1));
        let shared = Arc::clone(&plan);
        let subject = thread::spawn(move || {
            sender.send(hand_over(libc::SECCOMP_RET_USER_NOTIF).unwrap()).unwrap();
            scenario::run(&shared, create);
        });
        let call = answer(&receiver.recv().unwrap(), &plan);
        if let Err(payload) = subject.join() {
            println!("the system call that failed was {call:?}");
            panic::resume_unwind(payload);
        }
        assert_eq!(descriptors(), before, "a leak after {call:?}; {plan:?}");
        failed.extend(call);
        call.is_some()
    });
    assert!(expected.iter().all(|call| failed.contains(call)), "{expected:?} in {failed:?}");
}
