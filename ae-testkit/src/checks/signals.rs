//! Signals, and exits of child processes.

use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{self, Command, Stdio};

use ae_core::{ChildId, Signal, SignalId};

use crate::support::*;

fn raise(signal: Signal) {
    nix::sys::signal::raise(signal.as_raw().try_into().unwrap()).unwrap();
}

fn log_signal(el: &mut El, signal: Signal, word: &'static str) -> SignalId {
    let handler = move |_: &mut El, log: &mut Log, got| {
        assert_eq!(got, signal);
        log.push(word);
    };
    el.on_signal(signal, handler).unwrap()
}

/// A child that exits with `code` when its standard input is closed.
fn shell(code: i32) -> process::Child {
    let script = format!("read line; exit {code}");
    Command::new("/bin/sh").args(["-c", &script]).stdin(Stdio::piped()).spawn().unwrap()
}

/// A child that has exited, and is not reaped.
fn zombie(code: i32) -> process::Child {
    let mut child = shell(code);
    child.stdin = None;
    // There is no `waitid` in nix on macOS and illumos.
    // SAFETY: zeroes are a valid `siginfo_t`, which is a valid place for the result.
    while unsafe {
        let mut info = std::mem::zeroed();
        libc::waitid(libc::P_PID, child.id() as _, &mut info, libc::WEXITED | libc::WNOWAIT) < 0
    } {
        assert_eq!(io::Error::last_os_error().kind(), io::ErrorKind::Interrupted);
    }
    child
}

fn expect_code(el: &mut El, child: process::Child, code: i32) -> ChildId {
    let id = el.on_child_exit(child, move |_, log, status| {
        assert_eq!(status.unwrap().code(), Some(code));
        log.push("exit");
    });
    id.unwrap()
}

pub(super) fn every_handler_of_a_signal_is_called(kit: &Kit) {
    let (mut el, mut other) = (kit.el(), kit.el());
    let first = log_signal(&mut el, Signal::USR1, "first");
    log_signal(&mut el, Signal::USR1, "second");
    log_signal(&mut el, Signal::TERM, "term");
    log_signal(&mut other, Signal::USR1, "other");
    raise(Signal::USR1);
    raise(Signal::USR1);
    assert_eq!(sorted(turn(&mut el, NO_WAIT)), ["first", "second"]);
    assert_eq!(turn(&mut other, NO_WAIT), ["other"]);
    assert_sleeps(&mut el);

    assert_refused(other.remove_signal(first), ErrorKind::StaleKey);
    drop(other);
    raise(Signal::USR1);
    el.remove_signal(first).unwrap();
    assert_refused(el.remove_signal(first), ErrorKind::StaleKey);
    assert_eq!(turn(&mut el, NO_WAIT), ["second"]);
}

pub(super) fn a_signal_on_another_thread_wakes_the_loop(kit: &Kit) {
    let mut el = kit.el();
    assert_sleeps(&mut el);
    let before = open_descriptors();
    let id = el.on_signal(Signal::HUP, |el, _, _| el.stop()).unwrap();
    let raiser = thread(|| {
        sleep(SHORT_SLEEP);
        raise(Signal::HUP);
    });
    el.run(&mut Log::new()).unwrap();
    raiser.join();
    el.remove_signal(id).unwrap();
    assert_eq!(open_descriptors(), before);
}

pub(super) fn impossible_signals_are_refused(kit: &Kit) {
    let mut el = kit.el();
    for number in [libc::SIGKILL, libc::SIGSTOP, libc::SIGSEGV, libc::SIGBUS, 0, -1, 9999] {
        let refused = el.on_signal(Signal::from_raw(number), |_, _, _| {});
        assert_refused(refused, ErrorKind::InvalidInput);
    }
    assert_eq!(el.io_count(), 0);
}

pub(super) fn signals_and_children_stay_with_their_process(kit: &Kit) {
    let mut el = kit.el();
    log_signal(&mut el, Signal::USR1, "parent's");
    log_signal(&mut el, Signal::USR2, "child's");
    let id = expect_code(&mut el, zombie(3), 3);
    raise(Signal::USR1);
    fork(|| {
        raise(Signal::USR2);
        el.after_fork().unwrap();
        assert_refused(el.child_mut(id), ErrorKind::StaleKey);
        assert_eq!(turn(&mut el, NO_WAIT), ["child's"]);
        raise(Signal::USR2);
        assert_eq!(turn(&mut el, NO_WAIT), ["child's"]);
    })
    .join();
    let mut inherited = Some(el);
    fork(|| drop(inherited.take())).join();
    assert_eq!(sorted(turn(&mut inherited.unwrap(), NO_WAIT)), ["exit", "parent's"]);
}

/// The signal is usually pending before the child has run at all.
pub(super) fn a_signal_right_after_the_fork_reaches_the_child(kit: &Kit) {
    let mut el = kit.el();
    el.on_signal(Signal::TERM, |el, _, _| el.stop()).unwrap();
    for _ in 0..10 {
        let child = fork(|| {
            el.after_fork().unwrap();
            el.call_after(scaled(Duration::from_secs(10)), |_, _| panic!("the signal was lost"));
            el.run(&mut Log::new()).unwrap();
        });
        child.signal(libc::SIGTERM);
        child.join();
    }
}

pub(super) fn a_group_is_signalled_whole(kit: &Kit) {
    let mut el = kit.el();
    let (mut output, writer) = io::pipe().unwrap();
    let script = ["-c", "sleep 600 & echo; wait"];
    let leader = Command::new("/bin/sh").args(script).stdout(writer).process_group(0).spawn();
    let leader = el.on_child_exit(leader.unwrap(), |_, log, _| log.push("leader")).unwrap();
    output.read_exact(&mut [0]).unwrap();
    el.signal_child_group(leader, Signal::KILL).unwrap();
    // The pipe ends only when the grandchild has gone too.
    assert_eq!(io::read_to_string(output).unwrap(), "");
    assert_eq!(run_until_idle(&mut el), ["leader"]);

    let member = expect_code(&mut el, shell(1), 1);
    assert_refused(el.signal_child_group(member, Signal::KILL), ErrorKind::System);
    assert_eq!(el.remove_child(member).unwrap().wait().unwrap().code(), Some(1));
}

pub(super) fn only_the_given_children_are_reaped(kit: &Kit) {
    let mut el = kit.el();
    let (mut bystander, early) = (zombie(1), zombie(2));
    expect_code(&mut el, early, 2);
    assert_eq!(turn(&mut el, NO_WAIT), ["exit"]);
    let late = expect_code(&mut el, shell(3), 3);
    let stdin = el.child_mut(late).unwrap().stdin.take();
    el.call_after(SHORT_SLEEP, move |_, _| drop(stdin));
    assert_eq!(run_until_idle(&mut el), ["exit"]);
    assert_eq!(el.io_count(), 0);
    assert_eq!(bystander.wait().unwrap().code(), Some(1));
}

pub(super) fn a_child_is_killed_restarted_and_taken_back(kit: &Kit) {
    let mut el = kit.el();
    let id = el.on_child_exit(shell(0), |el, log, status| {
        assert_eq!(status.unwrap().signal(), Some(libc::SIGKILL));
        log.push("killed");
        expect_code(el, zombie(4), 4);
    });
    let id = id.unwrap();
    let _stdin = el.child_mut(id).unwrap().stdin.take();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    el.child_mut(id).unwrap().kill().unwrap();
    assert_eq!(run_until_idle(&mut el), ["killed", "exit"]);
    assert_refused(el.child_mut(id), ErrorKind::StaleKey);

    let id = expect_code(&mut el, shell(5), 5);
    assert_eq!(el.remove_child(id).unwrap().wait().unwrap().code(), Some(5));
    assert_eq!(run_until_idle(&mut el), NOTHING);
}

pub(super) fn no_child_is_lost_to_a_refusal_or_a_panic(kit: &Kit) {
    let (mut el, spy) = kit.el_with_spy();
    let (first, second) = (zombie(1), zombie(2));
    spy.fail_next.set(Some(libc::ENOMEM));
    let first = el.on_child_exit(first, |_, _, _| {}).unwrap_err().into_inner();
    el.on_child_exit(first, |_, _, _| planned_panic()).unwrap();
    expect_code(&mut el, second, 2);
    assert_turn_panics(&mut el, NO_WAIT);
    assert_eq!(run_until_idle(&mut el), ["exit"]);
}

pub(super) fn a_child_reaped_elsewhere_is_an_error(kit: &Kit) {
    let mut el = kit.el();
    let child = zombie(0);
    crate::isolate::reap(child.id() as _).unwrap();
    let id = el.on_child_exit(child, |_, log, status| {
        assert_eq!(status.unwrap_err().raw_os_error(), Some(libc::ECHILD));
        log.push("error");
    });
    id.unwrap();
    assert_eq!(run_until_idle(&mut el), ["error"]);
}
