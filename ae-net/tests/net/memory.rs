//! What an idle connection costs.

use std::os::fd::{AsRawFd, FromRawFd};

use ae_net::Net;
use ae_testkit::CountingAllocator;
use socket2::Socket;
use test_support::limit_descriptors;
use test_support::skip;

use crate::rig::*;

suite!(an_idle_accepted_connection_is_small, an_idle_adopted_connection_is_small);

#[global_allocator]
static ALLOCATOR: CountingAllocator = CountingAllocator::new();

/// Echoes whole messages, so that half of one has to be kept.
fn service() -> Service {
    Service::default().idle_timeout(HOUR).on_data(|el, _, conn, data| {
        data.get(..2000).map_or(0, |message| el.write(conn, message).map_or(0, |_| 2000))
    })
}

fn measure(mut rig: Rig, mut open: impl FnMut(&mut Rig) -> Socket) {
    let count = if rig.variant == "select" { 450 } else { 3000 };
    if limit_descriptors(3 * count).1 < 3 * count {
        return skip(&rig.name, "too few descriptors");
    }
    let mut peers = Vec::with_capacity(count + 1);
    let mut add = |rig: &mut Rig| {
        let peer = open(rig);
        say(&peer, &[1; 1000]);
        (0..2).for_each(|_| rig.step());
        say(&peer, &[2; 1000]);
        assert_eq!(rig.hear(&peer, 2000).len(), 2000);
        // The loop's tables go by number, and a real server's peers take none of its numbers.
        // SAFETY: the call takes no pointer, and nothing else owns the descriptor that it makes.
        peers.push(unsafe {
            let fd = libc::fcntl(peer.as_raw_fd(), libc::F_DUPFD, count as i32 + 100);
            assert!(fd >= 0);
            Socket::from_raw_fd(fd)
        });
    };
    // The first brings the buffers that all share.
    add(&mut rig);
    let before = CountingAllocator::bytes_in_use();
    (0..count).for_each(|_| add(&mut rig));
    let each = (CountingAllocator::bytes_in_use() - before) / count;
    eprintln!("{}: {each} bytes each, over {count} connections", rig.name);
    assert_eq!(rig.el.connection_count(), count + 1);
    assert!((1..=512).contains(&each), "{each} bytes each");
}

fn an_idle_accepted_connection_is_small(mut rig: Rig) {
    let address = rig.listen(service());
    measure(rig, |_| dial(&address));
}

fn an_idle_adopted_connection_is_small(rig: Rig) {
    let service = service();
    measure(rig, |rig| rig.adopt(service.clone()).1);
}
