//! What concerns the whole process: descriptors, signals and forks.

use std::fs::File;
use std::panic::{AssertUnwindSafe, catch_unwind};

use ae_net::{Net, Reason};

use crate::rig::*;

suite!(out_of_descriptors, no_sigpipe, a_child_takes_over, a_child_drops_the_loop);

/// Returns the limit that the system allowed.
pub(crate) fn limit_descriptors(count: usize) -> usize {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` is valid for both calls.
    unsafe {
        assert_eq!(libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit), 0);
        limit.rlim_cur = limit.rlim_max.min(count as _);
        assert_eq!(libc::setrlimit(libc::RLIMIT_NOFILE, &limit), 0);
    }
    limit.rlim_cur as usize
}

fn out_of_descriptors(mut rig: Rig) {
    let address = rig.listen(echo().on_accept_error(|_, seen, _, error| {
        assert_eq!(error.raw_os_error(), Some(libc::EMFILE));
        seen.log.push("short");
    }));
    let peers = [(); 3].map(|()| dial(&address));
    limit_descriptors(64);
    let hoard: Vec<_> = std::iter::from_fn(|| File::open("/dev/null").ok()).collect();
    rig.assert_rests();
    assert_eq!(rig.seen.log, ["short"]);
    assert!(rig.el.connect(&address, recorder()).is_err());
    drop(hoard);
    for peer in &peers {
        say(peer, b"served");
        assert_eq!(rig.hear(peer, 6), b"served");
    }
}

fn no_sigpipe(mut rig: Rig) {
    // SAFETY: the default disposition is no handler.
    unsafe { libc::signal(libc::SIGPIPE, libc::SIG_DFL) };
    for (tcp, len) in [(false, 1), (false, 100_000), (true, 1), (true, 100_000)] {
        let (conn, peer) = if tcp { rig.tcp(recorder()) } else { rig.unix(recorder()) };
        rig.el.pause(conn).unwrap();
        drop(peer);
        while rig.el.write(conn, vec![0; len]).is_ok() {
            rig.run_for(ms(1));
        }
        assert!(matches!(rig.reason(), Reason::Error(_)));
    }
}

pub(crate) fn in_child(body: impl FnOnce()) {
    // SAFETY: no other thread of this process is at work, and the child never returns.
    unsafe {
        let pid = libc::fork();
        if pid == 0 {
            libc::alarm(scaled(ms(15_000)).as_secs() as u32);
            libc::_exit(catch_unwind(AssertUnwindSafe(body)).is_err().into());
        }
        let mut status = -1;
        assert_eq!((libc::waitpid(pid, &mut status, 0), status), (pid, 0));
    }
}

fn a_child_takes_over(mut rig: Rig) {
    let address = rig.listen(echo());
    let (_, talker) = rig.tcp(echo());
    let (blocked, reader) = rig.unix(recorder());
    rig.el.write(blocked, pattern(1 << 20)).unwrap();
    rig.run_for(ms(2));
    in_child(|| {
        rig.el.after_fork().unwrap();
        for peer in [&talker, &dial(&address)] {
            say(peer, b"child");
            assert_eq!(rig.hear(peer, 5), b"child");
        }
        assert!(rig.hear(&reader, 1 << 20) == pattern(1 << 20));
    });
}

fn a_child_drops_the_loop(mut rig: Rig) {
    let (_, peer) = rig.tcp(echo());
    rig.step();
    let mut rig = Some(rig);
    in_child(|| drop(rig.take()));
    say(&peer, b"parent");
    assert_eq!(rig.unwrap().hear(&peer, 6), b"parent");
}
