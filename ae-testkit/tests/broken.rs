//! Tests that the suite detects bugs: each backend here has one flaw, which a named check must
//! find.

#[path = "../examples/poll/backend.rs"]
mod backend;

use std::collections::HashMap;
use std::fs::File;
use std::hint::black_box;
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::time::Duration;
use std::{io, mem};

use ae_core::backend::{Fired, Watch};
use ae_core::{ApiState, Mask};
use ae_testkit::{Check, CountingAllocator, Outcome};
use backend::Poll;

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::new();

/// The time limit for a check that is expected to hang.
const HANG_LIMIT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    EdgeTriggered,
    DirectionsApart,
    EarlyTimeout,
    Oversleeps,
    LostHangUp,
    LateDelete,
    IgnoredDelete,
    LeakedDescriptor,
    LeakedMemory,
    NotCloseOnExec,
    SwallowedSignal,
    CappedBatch,
    IgnoredChange,
    RefusesFiles,
    SwallowedError,
    AllocatesPerPoll,
    SizedBySetSize,
    #[cfg(target_os = "linux")]
    NoAfterFork,
}
use Flaw::*;

/// A backend that forwards every call to `base`, except where its flaw says otherwise.
struct Broken<B> {
    base: B,
    flaw: Option<Flaw>,
    batch: Fired,
    reported: HashMap<RawFd, Mask>,
    held: Vec<OwnedFd>,
    table: Vec<u8>,
}

impl<B: ApiState> Broken<B> {
    fn new(flaw: Option<Flaw>) -> io::Result<Self> {
        let mut held = Vec::new();
        match flaw {
            Some(LeakedDescriptor) => mem::forget(File::open("/dev/null")?),
            Some(LeakedMemory) => mem::forget(black_box(vec![0_u8; 64])),
            Some(NotCloseOnExec) => {
                let file = File::open("/dev/null")?;
                // SAFETY: `file` is open, and `F_SETFD` takes no pointer.
                unsafe { libc::fcntl(file.as_raw_fd(), libc::F_SETFD, 0) };
                held.push(file.into());
            }
            _ => {}
        }
        let (batch, reported, table) = Default::default();
        Ok(Broken { base: B::create()?, flaw, batch, reported, held, table })
    }
}

fn duplicate(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the checks that reach this function keep their descriptors open while they are
    // watched.
    unsafe { BorrowedFd::borrow_raw(fd) }.try_clone_to_owned()
}

fn has_hung_up(fd: RawFd) -> bool {
    let mut entry = libc::pollfd { fd, events: libc::POLLIN | libc::POLLOUT, revents: 0 };
    // SAFETY: `entry` is a valid `pollfd`, and the count is 1.
    unsafe { libc::poll(&mut entry, 1, 0) };
    entry.revents & (libc::POLLHUP | libc::POLLERR) != 0
}

impl<B: ApiState> ApiState for Broken<B> {
    fn create() -> io::Result<Self> {
        Self::new(None)
    }

    fn name(&self) -> &'static str {
        "broken"
    }

    fn resize(&mut self, set_size: usize) -> io::Result<()> {
        if self.flaw == Some(SizedBySetSize) {
            self.table = vec![0; set_size];
        }
        self.base.resize(set_size)
    }

    unsafe fn add_event(&mut self, fd: RawFd, old: Mask, new: Mask) -> io::Result<Watch> {
        match self.flaw {
            Some(IgnoredChange) if !old.is_empty() => return Ok(Watch::Polled),
            Some(RefusesFiles) if File::from(duplicate(fd)?).metadata()?.is_file() => {
                return Err(io::Error::from_raw_os_error(libc::EPERM));
            }
            _ => {}
        }
        // SAFETY: the caller upholds the contract of `add_event`, whose arguments are unchanged.
        let added = unsafe { self.base.add_event(fd, old, new) };
        if self.flaw == Some(SwallowedError) { added.or(Ok(Watch::Polled)) } else { added }
    }

    fn del_event(&mut self, fd: RawFd, old: Mask) -> io::Result<()> {
        match self.flaw {
            Some(IgnoredDelete) => return Ok(()),
            // Keep the file open until the next poll, as a queued io_uring cancellation would.
            Some(LateDelete) => self.held.push(duplicate(fd)?),
            _ => {}
        }
        self.base.del_event(fd, old)
    }

    fn poll(&mut self, mut timeout: Option<Duration>, fired: &mut Fired) -> io::Result<()> {
        match self.flaw {
            Some(EarlyTimeout) => {
                timeout = timeout.map(|t| Duration::from_millis(t.as_millis() as u64));
            }
            Some(Oversleeps) => timeout = timeout.map(|t| t * 10),
            Some(LateDelete) => self.held.clear(),
            Some(AllocatesPerPoll) => self.batch = Fired::new(),
            _ => {}
        }
        self.batch.clear();
        while let Err(error) = self.base.poll(timeout, &mut self.batch) {
            if self.flaw != Some(SwallowedSignal) || error.kind() != io::ErrorKind::Interrupted {
                return Err(error);
            }
        }
        let batch = self.batch.iter();
        match self.flaw {
            Some(EdgeTriggered) => {
                let before = mem::replace(&mut self.reported, self.batch.iter().collect());
                fired.extend(batch.filter(|(fd, ready)| before.get(fd) != Some(ready)));
            }
            Some(DirectionsApart) => {
                fired.extend(batch.flat_map(|(fd, ready)| ready.iter().map(move |one| (fd, one))));
            }
            Some(LostHangUp) => fired.extend(batch.filter(|&(fd, _)| !has_hung_up(fd))),
            Some(CappedBatch) => fired.extend(batch.take(1024)),
            _ => fired.extend(batch),
        }
        Ok(())
    }

    unsafe fn after_fork(&mut self, watched: &[(RawFd, Mask)]) -> io::Result<()> {
        #[cfg(target_os = "linux")]
        if self.flaw == Some(NoAfterFork) {
            return Ok(());
        }
        // SAFETY: the caller upholds the contract of `after_fork`, whose arguments are unchanged.
        unsafe { self.base.after_fork(watched) }
    }
}

/// Asserts that the check `name` passes without `flaw`, and with it fails with a message that
/// contains `symptom`.
#[track_caller]
fn assert_caught<B: ApiState>(flaw: Flaw, name: &str, symptom: &str) {
    let check = Check::named(name).expect("no check has this name");
    match check.run(Broken::<B>::create) {
        Outcome::Skipped(reason) => {
            return ae_testkit::__private::report_skip(&format!("broken::{name}"), reason);
        }
        outcome => assert_eq!(outcome, Outcome::Passed, "without the flaw"),
    }
    let broken = || Broken::<B>::new(Some(flaw));
    let outcome =
        if symptom == "hung" { check.run_within(HANG_LIMIT, broken) } else { check.run(broken) };
    assert!(matches!(&outcome, Outcome::Failed(why) if why.contains(symptom)), "{outcome:?}");
}

macro_rules! caught {
    ($($test:ident: $flaw:ident, $check:literal, $symptom:literal;)*) => {$(
        #[test]
        fn $test() {
            assert_caught::<Poll>($flaw, $check, $symptom);
        }
    )*};
}

caught! {
    edge_triggered: EdgeTriggered, "files::level_triggered", "left: []";
    directions_not_merged: DirectionsApart, "files::directions_that_come_apart_are_merged", "left: 2";
    early_timeout: EarlyTimeout, "timers::never_early", "was short";
    oversleeping: Oversleeps, "timers::the_best_sleep_is_not_far_too_long", "at best";
    lost_hang_up: LostHangUp, "files::a_broken_pipe_wakes_either_end", "left: []";
    late_delete: LateDelete, "descriptors::the_port_is_free_after_removal", "still takes";
    ignored_delete: IgnoredDelete, "descriptors::a_removed_socket_that_stays_open_is_silent", "cut short";
    leaked_descriptor: LeakedDescriptor, "process::dropping_the_loop_closes_everything", "left: [";
    leaked_memory: LeakedMemory, "cost::dropping_the_loop_frees_its_memory", "left == right";
    not_close_on_exec: NotCloseOnExec, "process::own_descriptors_are_close_on_exec", "left: Some";
    swallowed_signal: SwallowedSignal, "turn::a_signal_ends_the_sleep", "hung";
    capped_batch_that_starves: CappedBatch, "files::nothing_starves", "missed a turn";
    ignored_interest_change: IgnoredChange, "files::directions_are_separate", "left: [\"read\"]";
    refusing_regular_files: RefusesFiles, "files::regular_files_are_always_ready", "not permitted";
    swallowed_error: SwallowedError, "descriptors::a_closed_descriptor_is_refused_at_once", "left: None";
    allocation_per_poll: AllocatesPerPoll, "cost::a_warm_turn_allocates_nothing", "right: 0";
    memory_by_set_size: SizedBySetSize, "cost::memory_follows_descriptors_and_not_the_set_size", "bytes for one";
}

/// Only a backend that keeps state in the kernel can have the flaw `NoAfterFork`, so this uses
/// epoll.
#[test]
#[cfg(target_os = "linux")]
fn no_after_fork() {
    assert_caught::<ae_epoll::Epoll>(
        NoAfterFork,
        "process::a_rebuilt_child_shares_nothing_with_the_parent",
        "reached the parent",
    );
}
