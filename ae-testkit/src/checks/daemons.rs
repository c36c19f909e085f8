//! What happens to a daemon: its standard streams are closed, or `SIGSTOP` suspends it.

use std::fs::File;
use std::process::{Command, Stdio};

use ae_core::Signal;
use nix::sys::signal::{SIGUSR1, raise};

use crate::support::*;

#[track_caller]
fn assert_stdio_is_closed(after: &str) {
    let taken = open_descriptors().into_iter().find(|&(fd, _)| fd <= 2);
    assert_eq!(taken, None, "the loop holds a standard stream's number after {after}");
}

pub(super) fn own_descriptors_are_above_the_standard_streams(kit: &Kit) {
    let ((socket, peer), (stream, _client), listener) = (unix_pair(), tcp_pair(), listener());
    let shell = Command::new("/bin/sh").args(["-c", "read line"]).stdin(Stdio::piped()).spawn();
    let mut child = shell.unwrap();
    let stdin = child.stdin.take();
    (0..=2).for_each(|fd| _ = nix::unistd::close(fd));

    let mut el = kit.el();
    assert_stdio_is_closed("its creation");
    let (socket, stream) = (el.add(socket).unwrap(), el.add(stream).unwrap());
    let listener = el.add(listener).unwrap();
    el.attach(stream).unwrap();
    el.on_readable(stream, log_word("stream")).unwrap();
    el.on_readable(listener, log_word("accept")).unwrap();
    el.on_readable(socket, |el, log, event| {
        drain(&el[event.io()]);
        log.push("read");
    })
    .unwrap();
    _ = el.embed_fd();
    assert_sleeps(&mut el);
    assert_stdio_is_closed("watching sockets");
    let handle = el.handle().unwrap();
    let sender = el.channel(1, |_, log, word| log.push(word)).unwrap();
    el.on_signal(Signal::USR1, |_, log, _| log.push("signal")).unwrap();
    el.on_child_exit(child, |el, _, _| el.stop()).unwrap();
    assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
    assert_stdio_is_closed("making its wakers");

    let daemonise_and_serve = |el: &mut El| {
        let streams = [(); 3].map(|()| File::open("/dev/null").unwrap());
        assert_eq!(streams.each_ref().map(File::as_raw_fd), [0, 1, 2]);
        send(&peer);
        assert!(handle.post(|_, log| log.push("post")).is_ok() && sender.send("message").is_ok());
        raise(SIGUSR1).unwrap();
        assert_eq!(sorted(turn(el, NO_WAIT)), ["message", "post", "read", "signal"]);
    };
    daemonise_and_serve(&mut el);
    drop(stdin);
    el.run(&mut Log::new()).unwrap();
    fork(|| {
        el.after_fork().unwrap();
        _ = el.embed_fd();
        assert_eq!(turn(&mut el, NO_WAIT), NOTHING);
        assert_stdio_is_closed("a fork");
        daemonise_and_serve(&mut el);
    })
    .join();
}

/// The process is stopped until its timer is overdue. A backend that resumes its sleep with the
/// remaining timeout would then make the timer late by nearly its whole delay.
pub(super) fn a_stop_does_not_delay_a_timer(kit: &Kit) {
    const DELAY: Duration = Duration::from_secs(1);
    drop(kit.backend());
    // Each case sleeps in a different way: plainly, with a full socket watched for writing, and for
    // timers only.
    let sleepers = [(Turn::FULL, false), (Turn::FULL, true), (Turn::TIME_EVENTS, false)];
    let children = sleepers.map(|(flags, has_full_writer)| {
        let (mut near, far) = unix_pair();
        let child = fork(|| {
            let mut el = kit.el();
            let (io, peer) = idle_socket(&mut el);
            if has_full_writer {
                fill(&el[io]);
                el.on_writable(io, log_word("write")).unwrap();
            } else if flags == Turn::TIME_EVENTS {
                send(&peer);
                el.on_readable(io, log_word("read")).unwrap();
            }
            timer(&mut el, DELAY, "due");
            send(&far);
            while turn(&mut el, flags).is_empty() {}
            send(&far);
        });
        await_ready(&near, Mask::READABLE);
        near.read_exact(&mut [0]).unwrap();
        sleep(SHORT_SLEEP);
        child.signal(libc::SIGSTOP);
        (child, near)
    });
    sleep(DELAY);
    for ((child, near), sleeper) in children.into_iter().zip(sleepers) {
        child.signal(libc::SIGCONT);
        let fired = ae_core::wait(&near, Mask::READABLE, Some(DELAY * 3 / 4)).unwrap();
        assert!(fired.is_readable(), "the overdue timer did not fire at once: {sleeper:?}");
        child.join();
    }
}
