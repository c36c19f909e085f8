//! Named FIFOs and terminals, which some multiplexers treat unlike pipes and sockets.
//!
//! These checks do not use `ae_core::wait`, so that they judge the backend alone.

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::{env, process};

use nix::sys::signal::{self, SIGHUP, SigHandler};
use nix::sys::stat::Mode;
use nix::sys::termios::{self, LocalFlags, SetArg};
use nix::{pty, unistd};

use crate::support::*;

/// Creates a loop, or skips the check if the system makes it impossible for the backend to pass.
fn loop_or_skip(kit: &Kit) -> El {
    let el = kit.el();
    if cfg!(target_os = "macos") && el.backend().name() == "poll" {
        skip("poll(2) of macOS misreports named FIFOs and refuses devices");
    }
    el
}

/// Returns the read end and the write end of a new named FIFO. Both are non-blocking.
fn fifo() -> (File, File) {
    let path = env::temp_dir().join(format!("ae-testkit-fifo-{}", process::id()));
    // A check that was killed may have left a FIFO at this path.
    _ = fs::remove_file(&path);
    if let Err(error) = unistd::mkfifo(&path, Mode::S_IRUSR | Mode::S_IWUSR) {
        skip(&format!("cannot make a FIFO at {}: {error}", path.display()));
    }
    let open = |write: bool| {
        File::options().read(!write).write(write).custom_flags(libc::O_NONBLOCK).open(&path)
    };
    let ends = (open(false).unwrap(), open(true).unwrap());
    fs::remove_file(&path).unwrap();
    ends
}

/// Takes a turn that may sleep, and fails if nothing ends the sleep.
#[track_caller]
fn turn_expecting_wake(el: &mut El) -> Log {
    let limit = timer(el, Duration::from_secs(10), "never woken");
    let log = turn(el, Turn::FULL);
    assert!(el.cancel_timer(limit).is_ok(), "the sleep lasted to its limit: {log:?}");
    log
}

pub(super) fn a_named_fifo_tells_its_reader_of_the_end(kit: &Kit) {
    for during_the_sleep in [false, true] {
        let mut el = loop_or_skip(kit);
        let (reader, mut writer) = fifo();
        let io = el.add(reader).unwrap();
        el.on_readable(io, |el, log, event| {
            log.push(["end", "data"][(&el[event.io()]).read(&mut [0]).unwrap()]);
        })
        .unwrap();
        assert_sleeps(&mut el);
        writer.write_all(b"ab").unwrap();
        assert_eq!([turn_expecting_wake(&mut el), turn_expecting_wake(&mut el)], [["data"]; 2]);
        // The child holds a copy of the write end until it exits, which delays EOF into the sleep.
        let _last_writer = during_the_sleep.then(|| fork_delayed(|| {}));
        drop(writer);
        assert_eq!(turn_expecting_wake(&mut el), ["end"]);
        el.remove(io).unwrap();
        assert_sleeps(&mut el);
    }
}

pub(super) fn a_named_fifo_tells_a_full_writer_of_the_end(kit: &Kit) {
    let mut el = loop_or_skip(kit);
    let (reader, writer) = fifo();
    fill(&writer);
    let io = el.add(writer).unwrap();
    el.on_writable(io, log_ready).unwrap();
    assert_sleeps(&mut el);
    let _last_reader = fork_delayed(|| {});
    drop(reader);
    assert_eq!(turn_expecting_wake(&mut el), ["write"]);
    assert_eq!(turn(&mut el, NO_WAIT), ["write"]);
}

/// A small write is all or nothing, so a FIFO that refuses one may still have a few bytes of room.
pub(super) fn a_named_fifo_without_room_for_a_write_is_not_writable(kit: &Kit) {
    let mut el = loop_or_skip(kit);
    let (mut reader, mut writer) = fifo();
    while writer.write(&[0; 100]).is_ok() {}
    let io = el.add(writer).unwrap();
    el.on_writable(io, log_ready).unwrap();
    assert_sleeps(&mut el);
    while reader.read(&mut [0; 4096]).is_ok() {}
    assert_eq!(turn_expecting_wake(&mut el), ["write"]);
}

/// A backend may need a different mechanism to wait for a named FIFO than for other descriptors.
pub(super) fn a_named_fifo_shares_the_sleep(kit: &Kit) {
    let mut el = kit.el();
    let ((reader, mut writer), (socket, peer)) = (fifo(), idle_socket(&mut el));
    let reader = el.add(reader).unwrap();
    el.on_readable(reader, log_word("fifo")).unwrap();
    el.on_readable(socket, log_word("socket")).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    assert_sleeps(&mut el);
    let interruptions = repeated_signals();
    assert_eq!(turn_expecting_wake(&mut el), NOTHING);
    drop(interruptions);

    let _sender = fork_delayed(|| send(&peer));
    assert_eq!(turn_expecting_wake(&mut el), ["socket"]);
    writer.write_all(b"x").unwrap();
    assert_eq!(sorted(turn(&mut el, NO_WAIT)), ["fifo", "socket"]);
    fork(|| {
        el.after_fork().unwrap();
        assert_eq!(sorted(turn(&mut el, NO_WAIT)), ["fifo", "socket"]);
    })
    .join();
    el.disable(reader, Mask::READABLE).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), ["socket"]);
}

/// On macOS, `/dev/tty` is an example of the devices whose drivers do not support kqueue.
pub(super) fn the_controlling_terminal_is_ready_only_with_input(kit: &Kit) {
    drop(loop_or_skip(kit));
    let pty = pty::openpty(None, None);
    let pty = pty.unwrap_or_else(|error| skip(&format!("there is no pseudo-terminal: {error}")));
    if !fs::exists("/dev/tty").unwrap() {
        skip("there is no /dev/tty");
    }
    let mut keyboard = File::from(pty.master);
    // Fork, because the check's own process is a process group leader and so cannot call `setsid`.
    fork(|| {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { signal::signal(SIGHUP, SigHandler::SigIgn) }.unwrap();
        unistd::setsid().unwrap();
        // SAFETY: `TIOCSCTTY` takes an integer, not a pointer. nix has no wrapper for it.
        assert_eq!(unsafe { libc::ioctl(pty.slave.as_raw_fd(), libc::TIOCSCTTY as _, 0) }, 0);
        // Turn echo off: when the session ends, the BSDs would wait for unread echo to drain.
        let mut settings = termios::tcgetattr(&pty.slave).unwrap();
        settings.local_flags.remove(LocalFlags::ECHO);
        termios::tcsetattr(&pty.slave, SetArg::TCSANOW, &settings).unwrap();

        let mut el = kit.el();
        let terminal = File::options().read(true).write(true).open("/dev/tty").unwrap();
        let io = el.add(terminal).unwrap();
        el.on_readable(io, log_word("read")).unwrap();
        assert_sleeps(&mut el);
        keyboard.write_all(b"x\n").unwrap();
        assert_eq!(turn_expecting_wake(&mut el), ["read"]);
        el.on_writable(io, log_word("write")).unwrap();
        assert_eq!(turn(&mut el, NO_WAIT), ["read", "write"]);
        el.disable(io, Mask::WRITABLE).unwrap();
        (&el[io]).read_exact(&mut [0; 2]).unwrap();
        assert_sleeps(&mut el);
    })
    .join();
}
