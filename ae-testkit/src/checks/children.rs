//! Exits of child processes, whatever the process has done with `SIGCHLD` and its descriptors.

use std::process::{self, ChildStdin, Command, Stdio};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SIGCHLD, SaFlags, SigAction, SigHandler, SigSet, sigaction};

use crate::support::*;

/// A child that exits with 3 when its standard input is closed.
fn shell() -> process::Child {
    Command::new("/bin/sh").args(["-c", "read line; exit 3"]).stdin(Stdio::piped()).spawn().unwrap()
}

/// Registers `child` with the loop, and returns its standard input. Dropping that makes it exit.
fn watch_child(el: &mut El, mut child: process::Child) -> ChildStdin {
    let stdin = child.stdin.take().unwrap();
    el.on_child_exit(child, log_exit).unwrap();
    stdin
}

fn log_exit(_: &mut El, log: &mut Log, status: io::Result<process::ExitStatus>) {
    log.push(match status {
        Ok(status) if status.code() == Some(3) => "exit",
        Err(error) if error.raw_os_error() == Some(libc::ECHILD) => "no status",
        other => panic!("the child ended with {other:?}"),
    });
}

/// Takes a few idle turns, drops `stdin` to make the children exit, and runs the loop until idle.
#[track_caller]
fn end_children<T>(el: &mut El, stdin: T) -> Log {
    for _ in 0..3 {
        assert_eq!(turn(el, NO_WAIT), NOTHING);
    }
    drop(stdin);
    let log = run_until_idle(el);
    assert_eq!((el.io_count(), el.next_deadline()), (0, None), "something was left in the loop");
    log
}

fn set_sigchld(handler: SigHandler, flags: SaFlags) {
    // SAFETY: the only handler that is installed does nothing, and the previous handler that is
    // returned is never used.
    unsafe { sigaction(SIGCHLD, &SigAction::new(handler, flags, SigSet::empty())) }.unwrap();
}

fn block_sigchld() {
    SigSet::from(SIGCHLD).thread_block().unwrap();
}

extern "C" fn foreign_handler(_: libc::c_int) {}

pub(super) fn an_exit_is_seen_with_sigchld_blocked(kit: &Kit) {
    block_sigchld();
    let mut el = kit.el();
    let stdin = watch_child(&mut el, shell());
    assert_eq!(end_children(&mut el, stdin), ["exit"]);
}

pub(super) fn an_exit_is_seen_after_sigchld_was_reset(kit: &Kit) {
    let mut el = kit.el();
    for handler in [SigHandler::SigDfl, SigHandler::Handler(foreign_handler), SigHandler::SigDfl] {
        let stdin = watch_child(&mut el, shell());
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        set_sigchld(handler, SaFlags::empty());
        assert_eq!(end_children(&mut el, stdin), ["exit"]);
    }
}

/// Both `SIG_IGN` and `SA_NOCLDWAIT` make the kernel reap children by itself, losing their status.
pub(super) fn the_status_is_kept_where_sigchld_was_ignored(kit: &Kit) {
    let mut el = kit.el();
    let ignored = (SigHandler::SigIgn, SaFlags::empty());
    let no_zombies = (SigHandler::Handler(foreign_handler), SaFlags::SA_NOCLDWAIT);
    for (handler, flags) in [ignored, ignored, no_zombies] {
        set_sigchld(handler, flags);
        let stdin = watch_child(&mut el, shell());
        assert_eq!(end_children(&mut el, stdin), ["exit"]);
    }
}

pub(super) fn an_exit_is_seen_when_sigchld_is_ignored_meanwhile(kit: &Kit) {
    let mut el = kit.el();
    let stdin = watch_child(&mut el, shell());
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    set_sigchld(SigHandler::SigIgn, SaFlags::empty());
    assert_eq!(end_children(&mut el, stdin), ["no status"]);
}

pub(super) fn an_exit_is_seen_with_no_descriptor_to_spare(kit: &Kit) {
    block_sigchld();
    let (mut el, children) = (kit.el(), [shell(), shell()]);
    let stdins = children.map(|child| watch_child(&mut el, child));
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, 64, hard).unwrap();
    let _rest: Vec<_> = std::iter::from_fn(|| std::fs::File::open("/dev/null").ok()).collect();
    assert_eq!(end_children(&mut el, stdins), ["exit"; 2]);
}

/// With the select backend, no new descriptor fits once all numbers below `FD_SETSIZE` are taken.
pub(super) fn an_exit_is_seen_when_no_new_descriptor_fits(kit: &Kit) {
    block_sigchld();
    let mut el = kit.el();
    let stdin = watch_child(&mut el, shell());
    let set_size = open_descriptors().last().unwrap().0 + 1;
    el.resize(set_size as usize).unwrap();
    let files = std::iter::repeat_with(|| std::fs::File::open("/dev/null").unwrap());
    let _gaps: Vec<_> = files.take_while(|file| file.as_raw_fd() < set_size).collect();
    assert_eq!(end_children(&mut el, stdin), ["exit"]);
}

pub(super) fn many_children_take_few_descriptors(kit: &Kit) {
    const CHILDREN: usize = 100;
    block_sigchld();
    let (mut el, (reader, writer)) = (kit.el(), io::pipe().unwrap());
    let before = open_descriptors().len();
    for _ in 0..CHILDREN {
        let stdin = reader.try_clone().unwrap();
        let child = Command::new("/bin/sh").args(["-c", "read line; exit 3"]).stdin(stdin).spawn();
        el.on_child_exit(child.unwrap(), log_exit).unwrap();
    }
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    assert!(open_descriptors().len() - before <= 70, "the children took a descriptor each");
    assert_eq!(end_children(&mut el, writer), ["exit"; CHILDREN]);
}

pub(super) fn waiting_for_a_child_does_not_spin(kit: &Kit) {
    let mut el = kit.el();
    let stdin = watch_child(&mut el, shell());
    let start = Time::now();
    el.call_after(15 * SHORT_SLEEP, |el, _| el.stop());
    el.run(&mut Log::new()).unwrap();
    let allowed = 6 + (Time::now() - start).as_millis() as u64 / 100;
    assert!(el.stats().turns() <= allowed, "{:?}", el.stats());
    assert_eq!(end_children(&mut el, stdin), ["exit"]);
}

pub(super) fn a_pidfd_needs_no_signal_and_no_timer(kit: &Kit) {
    #[cfg(target_os = "linux")]
    // There is no `pidfd_open` in nix.
    // SAFETY: `pidfd_open` takes two integers. The descriptor is closed when the check ends.
    let has_pidfd = unsafe { libc::syscall(libc::SYS_pidfd_open, process::id(), 0) } >= 0;
    #[cfg(not(target_os = "linux"))]
    let has_pidfd = false;
    if !has_pidfd {
        skip("the system has no pidfds");
    }
    block_sigchld();
    let mut el = kit.el();
    let stdin = watch_child(&mut el, shell());
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    assert_sleeps(&mut el);
    assert_eq!(el.next_deadline(), None);
    drop(stdin);
    while turn(&mut el, Turn::FILE_EVENTS) != ["exit"] {}
}

pub(super) fn a_piped_stdin_that_nobody_took_is_closed(kit: &Kit) {
    let mut el = kit.el();
    el.on_child_exit(shell(), log_exit).unwrap();
    assert_eq!(run_until_idle(&mut el), ["exit"]);

    let id = el.on_child_exit(shell(), log_exit).unwrap();
    let stdin = el.child_mut(id).unwrap().stdin.take().expect("it is there until the next turn");
    assert_eq!(end_children(&mut el, stdin), ["exit"]);
}

pub(super) fn a_child_that_was_reaped_through_its_key_is_reported(kit: &Kit) {
    block_sigchld();
    let (mut el, mut child) = (kit.el(), shell());
    let stdin = child.stdin.take();
    let id = el.on_child_exit(child, log_exit).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    drop(stdin);
    el.child_mut(id).unwrap().wait().unwrap();
    assert_eq!(run_until_idle(&mut el), ["exit"]);
}

pub(super) fn a_running_child_stays_with_the_parent(kit: &Kit) {
    let mut el = kit.el();
    let stdin = watch_child(&mut el, shell());
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    fork(|| {
        el.after_fork().unwrap();
        assert_eq!(end_children(&mut el, ()), NOTHING);
        let own = watch_child(&mut el, shell());
        assert_eq!(end_children(&mut el, own), ["exit"]);
    })
    .join();
    assert_eq!(end_children(&mut el, stdin), ["exit"]);
}
