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

/// A loop, unless its backend is one that the system gives no way to pass.
fn capable_loop(kit: &Kit) -> El {
    let el = kit.el();
    if cfg!(target_os = "macos") && el.backend().name() == "poll" {
        skip("poll(2) of macOS misreports named FIFOs and refuses devices");
    }
    el
}

/// The reader and the writer of a named FIFO. Both are non-blocking.
fn fifo() -> (File, File) {
    let path = env::temp_dir().join(format!("ae-testkit-fifo-{}", process::id()));
    // A check that was killed may have left one behind.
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
fn woken(el: &mut El) -> Log {
    let limit = timer(el, Duration::from_secs(10), "never woken");
    let log = turn(el, Turn::FULL);
    assert!(el.cancel_timer(limit).is_ok(), "the sleep lasted to its limit: {log:?}");
    log
}

pub(super) fn a_named_fifo_tells_its_reader_of_the_end(kit: &Kit) {
    for during_the_sleep in [false, true] {
        let mut el = capable_loop(kit);
        let (reader, mut writer) = fifo();
        let io = el.add(reader).unwrap();
        el.on_readable(io, |el, log, event| {
            log.push(["end", "data"][(&el[event.io()]).read(&mut [0]).unwrap()]);
        })
        .unwrap();
        assert_sleeps(&mut el);
        writer.write_all(b"ab").unwrap();
        assert_eq!([woken(&mut el), woken(&mut el)], [["data"]; 2]);
        // The child has a copy of the writer until it exits.
        let _last_writer = during_the_sleep.then(|| later(|| {}));
        drop(writer);
        assert_eq!(woken(&mut el), ["end"]);
        el.remove(io).unwrap();
        assert_sleeps(&mut el);
    }
}

pub(super) fn a_named_fifo_tells_a_full_writer_of_the_end(kit: &Kit) {
    let mut el = capable_loop(kit);
    let (reader, writer) = fifo();
    fill(&writer);
    let io = el.add(writer).unwrap();
    el.on_writable(io, note_ready).unwrap();
    assert_sleeps(&mut el);
    let _last_reader = later(|| {});
    drop(reader);
    assert_eq!(woken(&mut el), ["write"]);
    assert_eq!(turn(&mut el, AT_ONCE), ["write"]);
}

/// A small write is all or nothing, so a FIFO that refuses one may still have a few bytes of room.
pub(super) fn a_named_fifo_without_room_for_a_write_is_not_writable(kit: &Kit) {
    let mut el = capable_loop(kit);
    let (mut reader, mut writer) = fifo();
    while writer.write(&[0; 100]).is_ok() {}
    let io = el.add(writer).unwrap();
    el.on_writable(io, note_ready).unwrap();
    assert_sleeps(&mut el);
    while reader.read(&mut [0; 4096]).is_ok() {}
    assert_eq!(woken(&mut el), ["write"]);
}

/// A backend may have to wait for a named FIFO in another way than for the rest.
pub(super) fn a_named_fifo_shares_the_sleep(kit: &Kit) {
    let mut el = kit.el();
    let ((reader, mut writer), (socket, peer)) = (fifo(), quiet(&mut el));
    let reader = el.add(reader).unwrap();
    el.on_readable(reader, note("fifo")).unwrap();
    el.on_readable(socket, note("socket")).unwrap();
    assert_eq!(turn(&mut el, AT_ONCE), NOTHING);
    assert_sleeps(&mut el);
    let interruptions = signals();
    assert_eq!(woken(&mut el), NOTHING);
    drop(interruptions);

    let _sender = later(|| send(&peer));
    assert_eq!(woken(&mut el), ["socket"]);
    writer.write_all(b"x").unwrap();
    assert_eq!(sorted(turn(&mut el, AT_ONCE)), ["fifo", "socket"]);
    fork(|| {
        el.after_fork().unwrap();
        assert_eq!(sorted(turn(&mut el, AT_ONCE)), ["fifo", "socket"]);
    })
    .join();
    el.disable(reader, Mask::READABLE).unwrap();
    assert_eq!(turn(&mut el, AT_ONCE), ["socket"]);
}

/// On macOS, `/dev/tty` stands for all devices whose drivers know nothing of kqueue.
pub(super) fn the_controlling_terminal_is_ready_only_with_input(kit: &Kit) {
    drop(capable_loop(kit));
    let pty = pty::openpty(None, None);
    let pty = pty.unwrap_or_else(|error| skip(&format!("there is no pseudo-terminal: {error}")));
    if !fs::exists("/dev/tty").unwrap() {
        skip("there is no /dev/tty");
    }
    let mut keyboard = File::from(pty.master);
    // The check's own process leads a group, and so cannot start a session.
    fork(|| {
        // SAFETY: ignoring a signal installs no handler.
        unsafe { signal::signal(SIGHUP, SigHandler::SigIgn) }.unwrap();
        unistd::setsid().unwrap();
        // SAFETY: the request takes a number. There is no call for it in nix.
        assert_eq!(unsafe { libc::ioctl(pty.slave.as_raw_fd(), libc::TIOCSCTTY as _, 0) }, 0);
        // With an echo unread, the BSDs would wait for it to drain when the session ends.
        let mut settings = termios::tcgetattr(&pty.slave).unwrap();
        settings.local_flags.remove(LocalFlags::ECHO);
        termios::tcsetattr(&pty.slave, SetArg::TCSANOW, &settings).unwrap();

        let mut el = kit.el();
        let terminal = File::options().read(true).write(true).open("/dev/tty").unwrap();
        let io = el.add(terminal).unwrap();
        el.on_readable(io, note("read")).unwrap();
        assert_sleeps(&mut el);
        keyboard.write_all(b"x\n").unwrap();
        assert_eq!(woken(&mut el), ["read"]);
        el.on_writable(io, note("write")).unwrap();
        assert_eq!(turn(&mut el, AT_ONCE), ["read", "write"]);
        el.disable(io, Mask::WRITABLE).unwrap();
        (&el[io]).read_exact(&mut [0; 2]).unwrap();
        assert_sleeps(&mut el);
    })
    .join();
}
