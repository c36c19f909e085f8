//! Hang-ups that leave no room to write, and the end of a named FIFO.

use std::fs::{self, File};
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;

use nix::sys::stat::Mode;
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};

use crate::support::*;

/// Fills `near`, hangs up `far`, and asserts that the write handler of `near` is called. The cases
/// add unread input, a read handler or a busy loop.
fn assert_writer_is_woken(
    kit: &Kit,
    pair: fn() -> (File, File),
    hang_up: fn(File) -> Option<File>,
) {
    for case in ["alone", "unread input", "also reading", "busy loop"] {
        let (mut el, (near, mut far)) = (kit.el(), pair());
        ae_core::set_nonblocking(&near, true).unwrap();
        if case == "unread input" {
            far.write_all(b"x").unwrap();
        }
        // A terminal passes its input on in the background, which makes room again, so fill
        // repeatedly.
        while ae_core::wait(&near, Mask::WRITABLE, Some(2 * SHORT_SLEEP)).unwrap().is_writable() {
            fill(&near);
        }
        let near = el.add(near).unwrap();
        let watched = el.on_writable(near, |el, log, event| {
            if log.contains(&"hung up") {
                log.push("woken");
                el.stop();
            } else {
                fill(&el[event.io()]);
            }
        });
        match watched {
            // The kqueue of macOS refuses some terminals.
            Err(error) if error.kind() == ErrorKind::Unsupported => skip(&error.to_string()),
            result => result.unwrap(),
        }
        if case == "also reading" {
            el.on_readable(near, |_, _, _| {}).unwrap();
        }
        let _peer = (case == "busy loop").then(|| {
            let (io, peer) = ready_socket(&mut el);
            el.on_readable(io, |_, _, _| {}).unwrap();
            peer
        });
        let kept = Rc::new(std::cell::Cell::new(None));
        let keep = Rc::clone(&kept);
        el.call_after(SHORT_SLEEP, move |_, log| {
            keep.set(hang_up(far));
            log.push("hung up");
        });
        el.call_after(Duration::from_secs(10), |el, _| el.stop());
        let mut log = Log::new();
        el.run(&mut log).unwrap();
        assert_eq!(log, ["hung up", "woken"], "{case}");
    }
}

pub(super) fn a_full_terminal_wakes_its_writer(kit: &Kit) {
    let pair = || {
        let pty = nix::pty::openpty(None, None)
            .unwrap_or_else(|error| skip(&format!("cannot open a pseudo-terminal: {error}")));
        let mut mode = tcgetattr(&pty.slave).unwrap();
        cfmakeraw(&mut mode);
        tcsetattr(&pty.slave, SetArg::TCSANOW, &mode).unwrap();
        (pty.master.into(), pty.slave.into())
    };
    assert_writer_is_woken(kit, pair, |_| None);
}

pub(super) fn a_full_socket_that_is_shut_down_wakes_its_writer(kit: &Kit) {
    if cfg!(not(target_os = "linux")) {
        skip("only Linux is known to make a hang-up of the peer's shutdown");
    }
    let pair = || {
        let (near, far) = unix_pair();
        (OwnedFd::from(near).into(), OwnedFd::from(far).into())
    };
    // The peer stays open, because a close would free the buffers and so make room.
    assert_writer_is_woken(kit, pair, |far| {
        socket2::SockRef::from(&far).shutdown(Shutdown::Both).unwrap();
        Some(far)
    });
}

pub(super) fn wait_sees_either_end_of_a_named_fifo_close(_: &Kit) {
    let path = std::env::temp_dir().join(format!("ae-wait-fifo-{}", std::process::id()));
    _ = std::fs::remove_file(&path);
    nix::unistd::mkfifo(&path, Mode::S_IRUSR | Mode::S_IWUSR).unwrap();
    let open = |write: bool| {
        File::options()
            .read(!write)
            .write(write)
            .custom_flags(libc::O_NONBLOCK)
            .open(&path)
            .unwrap()
    };
    let (reader, writer) = (open(false), open(true));
    assert!(!is_ready(&reader, Mask::READABLE));
    drop(writer);
    await_ready(&reader, Mask::READABLE);
    assert_eq!((&reader).read(&mut [0]).unwrap(), 0);

    let writer = open(true);
    fs::remove_file(&path).unwrap();
    fill(&writer);
    assert!(!is_ready(&writer, Mask::WRITABLE));
    drop(reader);
    await_ready(&writer, Mask::WRITABLE);
}
