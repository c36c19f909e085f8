//! What concerns the whole process: descriptors, signals and forks.

use std::fs::File;

use ae_net::{Net, Reason};
use test_support::{in_child, limit_descriptors};

use crate::rig::*;

suite!(out_of_descriptors, no_sigpipe, a_child_takes_over, a_child_drops_the_loop);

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
